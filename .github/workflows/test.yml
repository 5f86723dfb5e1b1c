name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    # The tests install Debian's packages. Ubuntu has Chromium only as a snap.
    container: {image: "rust:1.95-bookworm", options: --init}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}
      - uses: actions/setup-node@v4
        with: {node-version: 20}
      - run: git config --global --add safe.directory "$PWD" && rustup component add clippy rustfmt
      - run: .ci/run

  # What differs on a Mac: processes, pipes and the packages.
  macos:
    runs-on: macos-15
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: {node-version: 20}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - name: Install the servers, and the tools that the tests call
        run: |
          brew install bash coreutils postgresql@17 redis util-linux
          for package in postgresql@17 util-linux; do echo "$(brew --prefix "$package")/bin" >>"$GITHUB_PATH"; done
          # macOS hides the environment of its own `sleep`, by which the tests' strays are found.
          echo "$(brew --prefix coreutils)/libexec/gnubin" >>"$GITHUB_PATH"
      - run: cargo build --workspace --locked
      - run: cargo test --locked --package baton-system --package baton-executor
      - name: Run the workers of both libraries
        run: |
          source tests/services.sh
          trap stop_services EXIT
          need_python_tools
          need_node_tools
          # shellcheck disable=SC2119 # Its arguments are optional.
          start_postgres
          export BATON_TEST_POSTGRES_URL=$postgres_url BATON_PROGRAMS=$PWD/target/debug
          pytest tests/libraries/test_workers.py tests/libraries/test_bystanders.py
