# Source this file: it sets $root and $python. That is the active Python if it has what the tests need, as on a cluster
# without a network. Otherwise, or if EXTRAS is set, it is that of .venv, which is installed if need be.
# An argument names one more extra for that.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PYTHON:-python3}

has_modules() { "$python" -c 'import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, sys.argv[1:])))' "$@"; }

if [ -z "${EXTRAS:-}" ] && has_modules torch transformers hydra lm_eval pytest 2>/dev/null; then
  echo "Using $(command -v "$python"), which is active." >&2
  export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
else
  EXTRAS=${EXTRAS:-dev${1:+,$1}}
  source "$root/scripts/venv.sh"
  python=python
fi
