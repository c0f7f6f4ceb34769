# Source this file: it makes .venv with the tested versions if need be, activates it, and sets $root.
# EXTRAS names the optional dependencies to install, such as "dev,cuda".
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

install_venv() {
  local python=${PYTHON:-python3} extras=${EXTRAS:-} wanted stamp
  wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)
  stamp="$root/.venv/installed${extras:+-$extras}"
  grep -qsxF "$wanted" "$stamp"* && return # more extras than were asked for will do
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    echo "sparse-llm needs Python 3.11 or newer, and '$python' is not; set PYTHON to one that is." >&2
    return 1
  fi
  echo "Installing into $root/.venv; this happens once and takes a few minutes." >&2
  [ -x "$root/.venv/bin/pip" ] || "$python" -m venv "$root/.venv" || return
  (cd "$root" && .venv/bin/pip install --quiet -c constraints.txt -e ".${extras:+[$extras]}") || return
  echo "$wanted" >"$stamp"
}

install_venv || exit 1
source "$root/.venv/bin/activate"
