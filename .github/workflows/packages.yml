# Builds every package and image for a tag, and keeps them with the run. It publishes nothing.
name: Packages

on:
  push:
    tags: ["*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04}
          - {target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04-arm}
          - {target: x86_64-apple-darwin, runner: macos-15}
          - {target: aarch64-apple-darwin, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: {node-version: 20}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: packaging/build dist --target ${{ matrix.target }}
      - name: Install the wheel, and run a task file
        if: matrix.target != 'x86_64-apple-darwin'
        run: pip install dist/*.whl && baton run examples/hello.yaml
      - name: Build the images
        if: runner.os == 'Linux'
        run: |
          build() { docker build --file packaging/Dockerfile --build-context files=dist/image "$@" .; }
          build --tag baton
          build --tag baton-python --target python
          docker run --rm --interactive baton baton run - <examples/hello.yaml
          docker save --output dist/images.tar baton baton-python
          rm -r dist/image
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist
