name: CI
on:
  push:
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "17 2 * * *"
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-22.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}  # The tests run the released code.
      - uses: actions/setup-java@v4
        with: {distribution: temurin, java-version: "17"}
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.14
            3.14t
            3.13
            3.12
            3.11
      - run: bash .ci/run
        timeout-minutes: 30
      - name: The longer tests, every night
        if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
        run: bash .ci/full
  systems:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
        python: ["3.12", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "${{ matrix.python }}"}
      - run: pip install -e ".[test]"
      - run: luigi --module workflows BuildIndex
      - run: pytest -n auto -m "cross_section and not slow"
