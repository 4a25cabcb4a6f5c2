#!/usr/bin/env bash
# Runs `cargo bench` with these arguments, and with every contestant's loops aligned to a cache line. Otherwise
# the place where a loop happens to fall can change a short one's time by half.
set -euo pipefail
cd "$(dirname "$0")/.."
RUSTFLAGS="-C llvm-args=-align-loops=64" CARGO_TARGET_DIR=target/aligned exec cargo bench "$@"
