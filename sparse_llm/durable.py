"""Writing that a crash cannot leave half done."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path


def sync(path: Path) -> None:
    """Waits until a file's bytes, or a folder's names, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    create_atomically(path, lambda partial: partial.write_text(text, encoding="utf-8"))


def create_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Makes or replaces the file `path`, which appears whole or not at all."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        write(partial)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def fill_atomically(path: Path, fill: Callable[[Path], object], replace: bool = False) -> None:
    """Makes the folder `path`, which appears whole or not at all. One to `replace` stays until then."""
    partial, old = path.with_name(f".{path.name}.partial"), path.with_name(f".{path.name}.{os.getpid()}.replaced")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        fill(partial)
        for written in (*partial.iterdir(), partial):
            sync(written)
        if replace and path.exists():
            path.rename(old)
        partial.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def link_atomically(source: Path, path: Path) -> None:
    """Makes `path` a copy of a folder whose files never change, by hard links where the file system has them."""

    def link(file: str, copy: str) -> None:
        try:
            os.link(file, copy)
        except OSError:
            shutil.copy2(file, copy)

    fill_atomically(path, lambda partial: shutil.copytree(source, partial, copy_function=link))
