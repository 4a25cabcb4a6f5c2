#!/usr/bin/env bash
# Prints the instructions that one call or waiter takes, harness included, as counted by callgrind,
# and in brackets how many of them are atomic read-modify-writes.
#
# With `--check`, counts only this crate's, and fails if a row is a tenth above docs/performance.md.
set -euo pipefail
cd "$(dirname "$0")/.."
binary=$(cargo bench -q --features map --no-run --message-format json | sed -n 's/.*"executable":"\([^"]*peers-[^"]*\)".*/\1/p')

count() {
    valgrind --tool=callgrind --collect-bus=yes --callgrind-out-file=/dev/null "$binary" --only "$@" 2>&1 |
        awk '/items in/ { items = $1 } /Collected/ { all = $(NF - 1); atomic = $NF } END { print items, all, atomic }'
}

# Two lengths of run, so that the start-up cancels out.
each() {
    echo "$(count "$1" "$2" "$runs") $(count "$1" "$2" $((2 * runs)))" |
        awk '{ printf "%.0f (%.0f)", ($5 - $2) / ($4 - $1), ($6 - $3) / ($4 - $1) }'
}

print_row() {
    local workload=$1 contestant cells=
    shift
    for contestant; do
        cells+=", $contestant $(each "$workload" "$contestant")"
    done
    echo "| $workload |${cells#,} |"
}

check_row() {
    local published now
    published=$(sed -n "s/^| $1 | once-async \([0-9]*\) (.*/\1/p" docs/performance.md)
    now=$(each "$1" once-async | cut -d' ' -f1)
    echo "$1: $now, against ${published:-no figure}"
    [ -n "$published" ] && [ "$now" -gt 0 ] && [ $((10 * now)) -lt $((11 * published)) ] || failed+=("$1")
}

failed=()
if [ "${1:-}" = --check ]; then
    row=check_row
else
    row=print_row
    printf '| Workload | Instructions each (atomic) |\n|---|---|\n'
fi

runs=100000
$row 'initialized, blocking' once-async 'bare load' std once_cell
$row 'initialized, async' once-async async-lock tokio asyncband
$row 'lazy, initialized' once-async async-once-cell Shared
$row 'first call, blocking' once-async std
$row 'first call, async' once-async asyncband
$row 'accessor, 512 B future' once-async async-lock tokio asyncband
$row 'accessor, 512 B closure' once-async compat async-lock tokio asyncband
runs=50
$row 'wake 1000 futures' once-async asyncband tokio
$row 'cancel 1000 futures' once-async asyncband tokio
$row 'lazy, 1000 futures, pends once' once-async Shared
$row 'lazy that can fail, 1000 futures, pends once' once-async Shared
$row 'map, 1000 futures share an error' once-async 'mutex and Shared'
$row 'map, 100 futures on a resumable load, pends 10 times' once-async 'mutex and Shared'
runs=4
$row 'map hit, String, 1 thread' once-async asyncband
$row 'map, refresh of a fresh value' once-async get
$row 'map, first load' once-async asyncband 'mutex and tokio'
$row 'single flight, alone' once-async asyncband

if [ ${#failed[@]} -gt 0 ]; then
    printf 'a tenth or more above the published figure: %s\n' "${failed[@]}" >&2
    exit 1
fi
