name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  PIXELFEM_WERROR: "1"
  PIXELFEM_BUILD: full
  # The CPU build of torch, which is several gigabytes smaller.
  PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu

jobs:
  check:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, compiler: g++, targets: lint docs test examples sanitize }
          - { runner: ubuntu-24.04, compiler: clang++, targets: test }
          - { runner: ubuntu-24.04-arm, compiler: g++, targets: test }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make ${{ matrix.targets }}
        env:
          CXX: ${{ matrix.compiler }}

  cuda:
    runs-on: ubuntu-24.04
    container: nvidia/cuda:13.0.0-devel-ubuntu24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: apt-get update && apt-get install --yes python3-dev python3-venv
      - run: make bench BENCH=bench/test_cuda_resources.py
        env:
          PIXELFEM_CUDA: "1"
