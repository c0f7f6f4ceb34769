"""Which code a run began with."""

import hashlib
import subprocess
from pathlib import Path
from typing import Any

import sparse_llm
from sparse_llm.plugins import plugin_files

_PACKAGE = Path(sparse_llm.__file__).parent


def current_code() -> dict[str, Any]:
    """`commit` and `has_changes` are None outside a git checkout. `digest` covers the package and the plugins."""
    is_tracked = _git("ls-files", "__init__.py")  # an environment may lie inside another project's checkout
    commit = _git("rev-parse", "HEAD") if is_tracked else None
    sources = (path.read_bytes() for path in (*sorted(_PACKAGE.rglob("*.py")), *plugin_files()))
    return {
        "commit": commit,
        "has_changes": bool(_git("status", "--porcelain", "--untracked-files=no")) if commit else None,
        "digest": hashlib.sha256(b"".join(sources)).hexdigest()[:16],
    }


def describe_code(code: dict[str, Any]) -> str:
    commit = f"commit {code['commit'][:12]}{' with changes' * code['has_changes']}, " if code["commit"] else ""
    return f"{commit}digest {code['digest']}"


def _git(*arguments: str) -> str | None:
    try:
        command = ["git", "--no-optional-locks", "-C", str(_PACKAGE), *arguments]
        return subprocess.run(command, capture_output=True, text=True, errors="replace", check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
