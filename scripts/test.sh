#!/usr/bin/env bash
# Runs the tests. Arguments go to pytest: -m "not slow" is the quick subset.
set -euo pipefail
EXTRAS=${EXTRAS:-dev}
source "$(dirname "$0")/venv.sh"
cd "$root"
# One thread for each of two workers: most tests are too small to use a second thread.
OMP_NUM_THREADS=1 exec python -m pytest --numprocesses 2 --dist loadfile "$@"
