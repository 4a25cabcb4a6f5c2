#!/usr/bin/env bash
# Prints the instructions that one call takes, harness included, as counted by callgrind.
set -euo pipefail
cd "$(dirname "$0")/.."
binary=$(cargo bench -q --no-run --message-format json | sed -n 's/.*"executable":"\([^"]*peers-[^"]*\)".*/\1/p')

count() {
    valgrind --tool=callgrind --callgrind-out-file=/dev/null "$binary" --only "$@" 2>&1 |
        awk '/items in/ { items = $1 } /Collected/ { total = $NF } END { print items, total }'
}

# Two lengths of run, so that the start-up cancels out.
row() {
    local workload=$1 contestant
    shift
    printf '| %s |' "$workload"
    for contestant; do
        echo "$(count "$workload" "$contestant" "$runs") $(count "$workload" "$contestant" $((2 * runs)))" |
            awk -v name="$contestant" '{ printf " %s %.1f,", name, ($4 - $2) / ($3 - $1) }'
    done | sed 's/,$/ |\n/'
}

printf '| Workload | Instructions each |\n|---|---|\n'
runs=100000
row 'initialized, blocking' once-async 'bare load' std once_cell
row 'initialized, async' once-async async-lock tokio asyncband
row 'lazy, initialized' once-async async-once-cell Shared
row 'first call, blocking' once-async std
row 'first call, async' once-async asyncband
runs=50
row 'wake 1000 futures' once-async asyncband tokio
row 'cancel 1000 futures' once-async asyncband tokio
