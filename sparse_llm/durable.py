"""Atomic writes of files and folders: a crash leaves either the old version or the new one."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path


def sync(path: Path) -> None:
    """fsyncs a file's contents or a folder's entries."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    create_atomically(path, lambda partial: partial.write_text(text, encoding="utf-8"))


def create_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Creates or replaces the file `path` atomically. `write` is given a temporary path to write to."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        write(partial)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def fill_atomically(path: Path, fill: Callable[[Path], object], replace: bool = False) -> None:
    """Creates the folder `path` atomically. With `replace`, an existing one is kept until the new one is complete."""
    partial, old = path.with_name(f".{path.name}.partial"), path.with_name(f".{path.name}.{os.getpid()}.replaced")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        fill(partial)
        for written in (*(path for path in partial.iterdir() if not path.is_symlink()), partial):
            sync(written)
        if replace and path.exists():
            path.rename(old)
        partial.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def link_atomically(source: Path, path: Path) -> None:
    """Atomically copies a folder whose files never change, using hard links where the file system supports them."""
    fill_atomically(path, lambda partial: shutil.copytree(source, partial, copy_function=link_or_copy))


def link_or_copy(file: str | Path, copy: str | Path) -> None:
    try:
        os.link(file, copy, follow_symlinks=False)
    except OSError:
        shutil.copy2(file, copy, follow_symlinks=False)
