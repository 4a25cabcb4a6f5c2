name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install stable --profile minimal --no-self-update
      - run: rustup default stable
      - run: cargo test --all-features --no-fail-fast

  miri:
    strategy:
      fail-fast: false
      matrix:
        include:
          - model: Stacked Borrows
            flags: -Zmiri-strict-provenance
          - model: Tree Borrows
            flags: -Zmiri-strict-provenance -Zmiri-tree-borrows
    name: miri (${{ matrix.model }})
    runs-on: ubuntu-24.04
    env:
      MIRIFLAGS: ${{ matrix.flags }}
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install nightly --profile minimal --component miri,rust-src --no-self-update
      - run: cargo +nightly miri test --all-features --tests --no-fail-fast
