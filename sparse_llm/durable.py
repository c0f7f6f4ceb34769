"""Atomic writes of files and folders, where a crash leaves the old version or the new one; removal; and locks."""

import contextlib
import errno
import fcntl
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def sync(path: Path) -> None:
    """fsyncs a file's contents or a folder's entries."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(folder: Path) -> None:
    """If it is there. A link is only unlinked, since what it points to is the user's."""
    if folder.is_symlink():
        folder.unlink()
    shutil.rmtree(folder, ignore_errors=True)


def move(path: Path, target: Path) -> None:
    """Renames it. A link still points to the same place afterwards, even if it was relative."""
    if path.is_symlink():
        target.symlink_to(os.path.join(path.parent.resolve(), os.readlink(path)))
        path.unlink()
    else:
        path.rename(target)


@contextlib.contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Gives False on a file system without locks. A file that stood for one would outlast a killed process."""
    with path.open("ab") as file, contextlib.ExitStack() as held:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
            held.callback(fcntl.flock, file, fcntl.LOCK_UN)  # a forked child would keep it
            has_lock = True
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            has_lock = False
        yield has_lock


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


def fill_atomically(path: Path, fill: Callable[[Path], T], replace: bool = False) -> T:
    """Creates the folder `path` atomically. With `replace`, an existing one is kept until the new one is complete."""
    partial, old = path.with_name(f".{path.name}.partial"), path.with_name(f".{path.name}.{os.getpid()}.replaced")
    remove(partial)
    try:
        result = fill(partial)
        for written in (*(path for path in partial.iterdir() if not path.is_symlink()), partial):
            sync(written)
        if replace and path.exists():
            path.rename(old)
        partial.rename(path)
        sync(path.parent)
        remove(old)
        return result
    finally:
        remove(partial)


def link_atomically(source: Path, path: Path) -> None:
    """Atomically copies a folder whose files never change, using hard links where the file system supports them."""
    fill_atomically(path, lambda partial: shutil.copytree(source, partial, copy_function=link_or_copy))


def link_or_copy(file: str | Path, copy: str | Path) -> None:
    try:
        os.link(file, copy, follow_symlinks=False)
    except OSError:
        shutil.copy2(file, copy, follow_symlinks=False)
