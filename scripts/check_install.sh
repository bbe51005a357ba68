#!/usr/bin/env bash
# Install bkpure as a user would, from a wheel and from a git URL, in new venvs outside the checkout. Run a preset,
# and fit the band powers that it exports.
#   scripts/check_install.sh [PRESET]        (after `make setup`; the git URL installs the last commit)
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
preset=${1:-demo}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$project" source
"$project/.venv/bin/pip" wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source
# The first venv has Debian's mpi4py, and the second takes it from PyPI.
shared=--system-site-packages
for source in wheels/*.whl "git+file://$project"; do
    rm -rf venv work
    /usr/bin/python3 -m venv $shared venv
    shared=
    venv/bin/pip install --quiet "$source"
    venv/bin/bkpure init "$preset" work
    mpirun -n 2 venv/bin/bkpure run "work/$preset.toml" | tail -n 3
    test -s "$(find work -name report.html)"
    venv/bin/bkpure export "work/$preset.toml" --sacc work/cells.fits
    venv/bin/bkpure fit work/cells.fits -o work/fit
    echo "passed: $source"
done
