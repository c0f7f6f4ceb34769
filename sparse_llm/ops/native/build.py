"""Compiles a kernel library once into the user's cache."""

import contextlib
import functools
import hashlib
import json
import logging
import os
import shlex
import subprocess
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from sparse_llm.durable import locked, write_atomically
from sparse_llm.errors import SparseLlmError

T = TypeVar("T")

_PACKAGE = Path(__file__).resolve().parents[2]
# Inside the package in a wheel, beside it in a checkout.
SOURCES = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"


class KernelError(SparseLlmError, RuntimeError):
    """The kernels cannot be built or run here; the message says why."""


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sparse-llm"
    return Path(os.environ.get("SPARSE_LLM_CACHE") or default)


def compiler_version(compiler: Sequence[str]) -> str | None:
    """The output of `compiler --version`, or None if it does not run."""
    try:
        return subprocess.run([*compiler, "--version"], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def build_library(name: str, command: Sequence[str], version: str, folders: Iterable[Path]) -> Path:
    """Runs `command -o LIBRARY`, unless the cache has its result. The compiler's output is kept in LIBRARY.log.

    `folders` hold all the sources that the command reads, besides the shared headers.
    """
    # The key leaves out the sources' location, so that two checkouts or environments share a build.
    digest = hashlib.sha256(repr([version, *command]).replace(str(SOURCES.parent), "").encode())
    for folder in (SOURCES / "include", *folders):
        for source in sorted(path for path in folder.iterdir() if path.suffix in {".h", ".cpp", ".cu", ".cuh"}):
            digest.update(source.name.encode() + source.read_bytes())
    library = cache_folder() / f"{name}-{digest.hexdigest()[:16]}.so"
    if os.path.exists(library):
        return library
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with locked(library.with_suffix(".lock")):
            if not library.exists():
                _compile(command, library)
    except OSError as error:
        raise KernelError(
            f"cannot build the kernels in {library.parent} ({error}); set SPARSE_LLM_CACHE to a folder you can write"
        ) from error
    return library


def result_file(library: Path, key: object) -> Path:
    return library.with_suffix(f".{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.json")


def cached_result(library: Path, key: object, compute: Callable[[], T], refresh: bool = False) -> T:
    """Caches `compute()` under `key` in a JSON file beside the library. One process computes while the others wait."""
    record = result_file(library, key)
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ValueError):
            if not refresh:
                return json.loads(record.read_text())
        with contextlib.suppress(OSError, ValueError):  # a read-only cache cannot be locked
            held.enter_context(locked(record.with_suffix(".lock")))
            if not refresh:
                return json.loads(record.read_text())
        result = compute()
        try:
            write_atomically(record, json.dumps(result))
        except OSError:
            _warn_unwritable(library.parent)
        return result


@functools.cache
def _warn_unwritable(folder: Path) -> None:
    logging.getLogger(__name__).warning(
        "%s is not writable, so the kernels are checked and autotuned again at every launch, and a resumed run may "
        "round differently; set SPARSE_LLM_CACHE to a folder you can write.",
        folder,
    )


def _compile(command: Sequence[str], library: Path) -> None:
    # Written under a unique name and then renamed, since some network file systems ignore locks.
    partial = library.with_suffix(f".{os.urandom(8).hex()}.partial")
    log = library.with_suffix(".log")
    try:
        done = subprocess.run([*command, "-o", str(partial)], capture_output=True, text=True, errors="replace")
        output = done.stdout + done.stderr
        log.write_text(f"{shlex.join(command)}\n{output}")
        if done.returncode:
            cause = next((line for line in output.splitlines() if "error" in line or "fatal" in line), "no message")
            raise KernelError(f"{command[0]} could not build the kernels ({cause.strip()}); see {log}")
        partial.replace(library)
    finally:
        partial.unlink(missing_ok=True)
