#!/usr/bin/env bash
# Runs the quick tests in a fresh environment, which is removed afterwards.
#   lowest   the lowest version of each dependency that pyproject.toml allows
#   conda    conda-forge's Python 3.13, whose OpenSSL is recent, with a TLS run on SLURM as well
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
touch "$scratch/constraints"
case ${1:-} in
lowest)
    "${PYTHON:-python3}" -m venv "$scratch/env"
    sed -nE '/^dependencies/,/^]/ s/^ *"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml >"$scratch/constraints"
    ;;
conda)
    command -v micromamba >/dev/null || { echo "this needs micromamba on the PATH" >&2; exit 1; }
    micromamba create --quiet --yes --prefix "$scratch/env" --override-channels --channel conda-forge python=3.13 pip
    ;;
*)
    echo "usage: $0 lowest|conda" >&2
    exit 2
    ;;
esac
# A copy is built, so that the checkout's own build folder is left alone.
mkdir "$scratch/source"
cp -r cases solvers workflow slurm pyproject.toml README.md LICENSE "$scratch/source"
export PATH=$scratch/env/bin:$PATH
python -m pip --disable-pip-version-check --quiet install --constraint "$scratch/constraints" "$scratch/source[test]"
python -m pytest --numprocesses 2 --dist worksteal -m 'not long and not slow'
python -m pytest tests/workflow/cluster/test_slurm.py tests/workflow/report/test_report.py -k 'tls or five-bus'
