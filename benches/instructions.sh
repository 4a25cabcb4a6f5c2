#!/usr/bin/env bash
# Prints the instructions that one call or waiter takes, harness included, as counted by callgrind,
# and in brackets how many of them are atomic read-modify-writes.
set -euo pipefail
cd "$(dirname "$0")/.."
binary=$(cargo bench -q --features map --no-run --message-format json | sed -n 's/.*"executable":"\([^"]*peers-[^"]*\)".*/\1/p')

count() {
    valgrind --tool=callgrind --collect-bus=yes --callgrind-out-file=/dev/null "$binary" --only "$@" 2>&1 |
        awk '/items in/ { items = $1 } /Collected/ { all = $(NF - 1); atomic = $NF } END { print items, all, atomic }'
}

# Two lengths of run, so that the start-up cancels out.
row() {
    local workload=$1 contestant
    shift
    printf '| %s |' "$workload"
    for contestant; do
        echo "$(count "$workload" "$contestant" "$runs") $(count "$workload" "$contestant" $((2 * runs)))" |
            awk -v name="$contestant" '{ printf " %s %.0f (%.0f),", name, ($5 - $2) / ($4 - $1), ($6 - $3) / ($4 - $1) }'
    done | sed 's/,$/ |\n/'
}

printf '| Workload | Instructions each (atomic) |\n|---|---|\n'
runs=100000
row 'initialized, blocking' once-async 'bare load' std once_cell
row 'initialized, async' once-async async-lock tokio asyncband
row 'lazy, initialized' once-async async-once-cell Shared
row 'first call, blocking' once-async std
row 'first call, async' once-async asyncband
row 'accessor, 512 B future' once-async async-lock tokio asyncband
row 'accessor, 512 B closure' once-async compat async-lock tokio asyncband
runs=50
row 'wake 1000 futures' once-async asyncband tokio
row 'cancel 1000 futures' once-async asyncband tokio
row 'lazy, 1000 futures, pends once' once-async Shared
runs=20
row 'map hit, String, 1 thread' once-async asyncband
row 'map, first load' once-async asyncband 'mutex and tokio'
