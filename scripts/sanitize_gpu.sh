#!/usr/bin/env bash
# Runs the op suite on a real GPU under compute-sanitizer. Arguments name its tools; the default is three of them.
set -euo pipefail
if ! command -v compute-sanitizer >/dev/null; then
  echo "compute-sanitizer is not on PATH; it comes with the full CUDA toolkit." >&2
  exit 1
fi
source "$(dirname "$0")/environment.sh" cuda
cd "$root"
"$python" -c 'import sys, torch; sys.exit(0 if torch.cuda.is_available() else "torch sees no GPU here.")'
"$python" -m sparse_llm kernels build

# Not initcheck: a reader loads all of a tile's slots at once, and ignores the unwritten ones.
[ $# -gt 0 ] || set -- memcheck racecheck synccheck
for tool in "$@"; do
  # Without torch's pool each tensor is an allocation of its own, so that an overrun is seen.
  PYTORCH_NO_CUDA_MEMORY_CACHING=1 compute-sanitizer --tool "$tool" --error-exitcode 1 \
    "$python" -m pytest -q tests/ops/test_sparse_mlp.py -k gpu
done
