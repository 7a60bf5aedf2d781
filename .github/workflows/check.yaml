name: Check
on:
  push: {branches: [main]}
  pull_request:
  workflow_call:
permissions: {contents: read}
jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0, persist-credentials: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: mamba-org/setup-micromamba@v2
      - name: Install torch without CUDA, which would fill the disk
        run: |
          python -m venv .venv
          .venv/bin/pip install --quiet --no-deps --constraint constraints.txt \
            --index-url https://download.pytorch.org/whl/cpu torch
      - run: .ci/run
