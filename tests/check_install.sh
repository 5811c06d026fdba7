#!/usr/bin/env bash
# Installs the package away from the checkout, from a built wheel and from a git URL, and runs its
# commands without activating the environment. The git URL sees only what is committed.
# Usage: [PYTHON=python3.13] tests/check_install.sh [wheel] [git]
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/my work"
cd "$scratch/my work"

"${PYTHON:-python3}" -m venv "my env"
bin="$PWD/my env/bin"
pip() { "$bin/python" -m pip --quiet --disable-pip-version-check "$@"; }
run() { "$bin/noncoplanar" "$@" 2> errors.txt || { cat errors.txt >&2 && return 1; }; }

cp "$checkout/workflow/layouts/stand-in-y.csv" "my site.csv"
printf 'tau_A0_A1_ns,tau_A0_A2_ns\n-141.347198,-1.042681\n' > "my delays.csv"
printf 'x,y,z,epsg\n' > "my spots.csv"
printf '%s,3200,32613\n' 296800,3764300 296900,3764300 296900,3764400 296800,3764400 >> "my spots.csv"

# Runs the commands of the example workflow in a new repository of this name: it pins a survey,
# passes on that, and fails once an antenna has moved by 5 cm.
check_ci_example() (
    mkdir "$1" && cd "$1"
    export PATH="$bin:$PATH" GITHUB_STEP_SUMMARY="$PWD/summary.md"
    example="$checkout/examples/error-bars.yml"
    pin=$(grep -o 'noncoplanar reproduce .*--save-baseline.*' "$example")
    check=$(grep -o 'noncoplanar reproduce .*--baseline.*' "$example")
    cp "../my site.csv" array.csv
    $pin 2>&1 | grep 'now pinned in baseline.json'
    $check 2>&1 | grep '^PASS: all .* numbers agree'
    sed 's/,58,/,58.05,/' "../my site.csv" > array.csv
    $check > output.txt 2>&1 && exit 1
    grep 'array.csv: antenna A1 has moved by 0.05 m' output.txt
    grep -q 'reproduce: FAIL' summary.md
)

[ $# -gt 0 ] || set -- wheel git
for source in "$@"; do
    case $source in
        wheel) pip wheel --no-deps --wheel-dir dist "$checkout" && package=$(echo dist/*.whl) ;;
        git) package="git+file://${checkout// /%20}" ;;
        *) echo "usage: $0 [wheel] [git]" >&2 && exit 2 ;;
    esac
    pip install --constraint "$checkout/requirements.txt" "$package"
    out="from $source"

    check_ci_example "$out in CI"
    run reproduce --out "$out" --config trials=2e3 | grep '^PASS.* 2,000 trials'
    run sensitivity --out "$out" | grep '^PASS.*of sensitivity'
    grep -q 'PASS.*of sensitivity' "$out/results/reproduction.html"
    run generality --out "$out" | grep '^PASS.*(600 random arrays'
    run compare "my site.csv" --out "$out" --config trust_trials=100 | grep '^my site  *1  *100.0%'
    grep '^my site  *weighted  *0.171°' "$out/results/ranking.txt"
    run design "my spots.csv" --antennas 3 -o best.csv.gz --plot "$out/site.png" | grep '^3  *this layout'
    run locate "my site.csv" "my delays.csv" --plot "$out/sky.png" | grep -o ',29.74[0-9]*,36.27[0-9]*,'
    run waveforms --out "$out" | grep '^PASS'
    run calibration --out "$out" --config calibration_instruments=48 | grep '^PASS.*(48 simulated'
    run correlate "my site.csv" "$out/results/waveforms/flash.npy" --sample-rate-hz 250e6 \
        --band-hz 30e6 80e6 --window 256 --hop 256 |
        "$bin/noncoplanar" locate "my site.csv" - --range-limits-m 2000 20000 2> /dev/null | grep -c ',ok,'
    "$bin/python" "$checkout/examples/simulate_pulser.py"
    run correlate array.csv drone.npy --sample-rate-hz 250e6 --band-hz 30e6 80e6 --window 128 \
        --hop 32 --one-per-pulse -o pulses.csv
    run calibrate array.csv pulses.csv --sources spots.csv -o calibration.json | grep '^Calibrated 4'
    run stations --out "$out" | grep '^PASS.*mapping in 3-D'
    "$bin/python" "$checkout/examples/simulate_storm.py"
    run campaign storm.csv --out "$out storm" --sample-rate-hz 250e6 --band-hz 30e6 80e6 \
        --window 256 --hop 64 --range-limits-m 2000 30000 | grep '^3 flashes: 3 ok'
    run triangulate --station west.csv "$out storm/flashes/flash1/west/directions.csv" \
        --station east.csv "$out storm/flashes/flash1/east/directions.csv" | grep -c ',ok,'
    grep -q 'Ranking of layouts' "$out/report.html"
    echo "$(run --version) from the $source works on $("$bin/python" --version)"
    pip uninstall --yes noncoplanar
done
