# For an instrument team's repository, which holds array.csv and baseline.json.
# Copy this file to .github/workflows/, and set the repository's variable NONCOPLANAR to what pip
# is to install, such as git+URL. The job fails when a new survey, or a new release of noncoplanar,
# changes the error bars.
#
# To make the baseline, or to accept a change, run this and commit baseline.json:
#
#   noncoplanar reproduce --out run --config array=array.csv --save-baseline baseline.json
name: Error bars

on:
  push:
  pull_request:
  schedule:
    - cron: "0 6 * * 1" # every Monday, to meet new releases

permissions:
  contents: read

jobs:
  error-bars:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.13"
      - name: Install noncoplanar
        run: pip install "$NONCOPLANAR"
        env:
          NONCOPLANAR: ${{ vars.NONCOPLANAR }}
      - name: Check the error bars
        run: noncoplanar reproduce --out run --config array=array.csv --baseline baseline.json
      - name: Keep the report and the tables
        if: failure()
        uses: actions/upload-artifact@v4
        with:
          name: error-bars
          path: |
            run/results/reproduction.html
            run/report.html
            run/results/*.csv
            run/results/verdict.xml
