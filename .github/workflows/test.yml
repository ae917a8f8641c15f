name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # A hosted runner has neither the public data sets nor Slurm. With CI=true, their tests would fail
      # for that instead of skipping.
      - run: CI=false scripts/test
      - run: scripts/check-cards
      - run: scripts/check-wheel
