#!/usr/bin/env bash
# Prints the machine code that each call site costs, and the stack that a debug build needs.
set -euo pipefail
cd "$(dirname "$0")/compiled"
export CARGO_TARGET_DIR=$PWD/../../target/compiled

text_bytes() {
    cargo build -q --release --bin sites --features "$1"
    size -A "$CARGO_TARGET_DIR/release/sites" | awk '$1 == ".text" { print $2 }'
}
bytes_for_each_site() { echo $((($(text_bytes "$1,many") - $(text_bytes "$1")) / 100)); }

cargo build -q --bin stack
copies() {
    for count in {0..40}; do
        if { "$CARGO_TARGET_DIR/debug/stack" "$1" "$count"; } 2>/dev/null; then
            echo "$count"
            return
        fi
    done
    echo "over 40"
}

printf '| Cost | once-async | Peer |\n|---|--:|---|\n'
echo "| Bytes of code for each \`get_or_try_init\` call site | $(bytes_for_each_site "") | tokio $(bytes_for_each_site peer) |"
echo "| The same, if each has a type of value of its own | $(bytes_for_each_site own-types) | tokio $(bytes_for_each_site peer,own-types) |"
echo "| Copies of the value on a debug build's stack, \`get_or_init\` | $(copies async) | tokio $(copies tokio) |"
echo "| The same, \`get_or_try_init\` | $(copies try) | tokio $(copies tokio-try) |"
echo "| The same, \`get_or_init_blocking\` | $(copies blocking) | std $(copies std) |"
