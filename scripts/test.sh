#!/usr/bin/env bash
# Runs the tests. Arguments go to pytest: -m "not slow" is the quick subset.
set -euo pipefail
source "$(dirname "$0")/environment.sh" ""
cd "$root"
# One thread for each of two workers: most tests are too small to use a second thread.
if has_modules xdist; then set -- --numprocesses 2 --dist loadfile "$@"; fi
OMP_NUM_THREADS=1 exec "$python" -m pytest "$@"
