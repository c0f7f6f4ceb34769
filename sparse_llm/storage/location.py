"""Resolves a model name to its weights: a run, a step's checkpoint, a model folder, or a hub model."""

import os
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
    if (path / checkpoint_format.STATE).exists() or (path / checkpoint_format.INDEX).exists():
        run = RunFolder(path.resolve().parent.parent)
        return Location(path, run if run.exists() else None, is_checkpoint=True)
    run = RunFolder(path.resolve().parent)
    return Location(path, run if run.exists() and run.model == path.resolve() else None)
