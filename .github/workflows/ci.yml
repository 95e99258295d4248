name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    container:
      # Ubuntu's Chromium is a snap. The tests make network and time namespaces, which needs the privileges.
      image: debian:12
      options: --init --privileged --shm-size=1g
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  default-run:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install --prefer-binary .
      - run: voipbench run
