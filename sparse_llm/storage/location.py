"""Resolves a model name to its weights: a run, a step's checkpoint, a model folder, or a hub model."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sparse_llm.model.config import ModelError
from sparse_llm.storage import checkpoint_format
from sparse_llm.storage.download import download
from sparse_llm.storage.run_folder import RunFolder


@dataclass(frozen=True)
class Location:
    weights: Path  # a step's checkpoint, or a folder in transformers format
    run: RunFolder | None = None  # the run that contains the weights
    is_checkpoint: bool = False

    @property
    def step(self) -> int | None:
        """Of a run's checkpoint, by its name."""
        name = re.match(r"step-(\d+)", Path(os.path.abspath(self.weights)).name)
        return int(name[1]) if name and self.is_checkpoint else None


def locate(path_or_hub_id: str | os.PathLike[str], weights: bool = True) -> Location:
    """With `weights`, also downloads a hub model's weights, or verifies a checkpoint's checksums."""
    name = os.fspath(path_or_hub_id)
    path = Path(name).expanduser()
    if not name or not path.exists():
        owner, _, repository = name.partition("/")
        if not repository or "/" in repository or owner in ("", "~", "runs") or owner.startswith("."):
            raise ModelError(f"{name!r} does not exist; name a run, a checkpoint, a model folder or a hub OWNER/NAME.")
        return Location(download(name, weights))
    if not path.is_dir():
        raise ModelError(f"{name} is a file; name the folder that holds it.")
    found = _in_folder(path)
    if weights and found.is_checkpoint and (damage := checkpoint_format.find_damage(found.weights)):
        raise ModelError(f"{found.weights} is damaged: {damage}; use another checkpoint.")
    return found


def _in_folder(path: Path) -> Location:
    if (run := RunFolder(path)).exists():
        saved = [run.model] if run.model.exists() else run.saved_checkpoints()
        if not saved:
            raise ModelError(f"{path} has saved no weights yet; wait for its first checkpoint.")
        return Location(saved[-1], run, is_checkpoint=saved[-1] != run.model)
    is_checkpoint = (path / checkpoint_format.STATE).exists() or (path / checkpoint_format.INDEX).exists()
    for index, place in enumerate(_spellings(path)):
        run = RunFolder(place.parent.parent if is_checkpoint else place.parent)
        if run.exists() and (place.parent == run.checkpoints if is_checkpoint else place == run.model):
            return Location(place if index else path, run, is_checkpoint)
    run = RunFolder(path.resolve().parent.parent)  # a checkpoint that was put in another of its run's folders
    return Location(path, run if is_checkpoint and run.exists() else None, is_checkpoint)


def _spellings(path: Path) -> Iterator[Path]:
    """As it was typed, and then link by link: a checkpoint, or all of them, may have been moved to another disk."""
    yield (place := Path(os.path.abspath(path)))
    while place.is_symlink():
        yield (place := Path(os.path.abspath(place.parent.resolve() / os.readlink(place))))
    yield path.resolve()
