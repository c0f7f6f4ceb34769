"""Making a WSD run longer: it goes back to where its decay began, and what came after is kept as a run of its own."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from sparse_llm.durable import link_atomically, sync, write_atomically
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config, stable_steps
from sparse_llm.training.errors import RunError

LENGTH_KEYS = ("train.steps", "train.decay_steps")


def first_steps(folder: RunFolder, steps: int) -> int:
    """The length that the run began with."""
    return folder.read_identity().get("first_steps", steps)


def with_first_lengths(config: Config, folder: RunFolder, stored: dict[str, Any]) -> Config:
    """A sparsity length that follows `train.steps`, as in the small recipes, stays what it was at first."""
    first = first_steps(folder, stored["train.steps"])
    following = [
        key
        for key in ("warmup_start", "warmup_steps", "target_steps")
        if getattr(config.sparsity, key) == config.train.steps and stored.get(f"sparsity.{key}") == first
    ]
    return replace(config, sparsity=replace(config.sparsity, **dict.fromkeys(following, first)))


def go_back(config: Config, folder: RunFolder, stored: dict[str, Any]) -> str:
    """Leaves the folder at the end of its constant rate, and says so. After a kill, it can be called again."""
    steps = stored["train.steps"]
    stable = stable_steps(steps, stored.get("train.decay_steps"))
    if config.train.schedule != "wsd":
        raise RunError(
            f"{folder.path} holds a run of {steps} steps on a cosine, which cannot be made longer. To train on, set "
            f"a new run.dir with train.init_from={folder.path} train.continue_data=true."
        )
    if config.train.stable_steps < stable:
        raise RunError(
            f"train.decay_steps would begin the decay before step {stable + 1}, where that of {folder.path} begins; "
            f"use at most {config.train.steps - stable}."
        )
    write_atomically(folder.identity, json.dumps({"first_steps": steps} | folder.read_identity()) + "\n")
    shorter = folder.shorter_run(steps)
    decayed = [path for path in folder.saved_checkpoints() if folder.step_of(path) > stable]
    if decayed or folder.model.exists():
        _set_aside(folder, shorter, decayed)
    left = folder.saved_checkpoints()
    kept = f" The shorter run is kept in {shorter.path}." if shorter.exists() else ""
    start = f"after step {folder.step_of(left[-1])}" if left else "from the start, as no checkpoint is before the decay"
    return f"Making the run longer, from {steps} to {config.train.steps} steps; it goes on {start}.{kept}"


def _set_aside(folder: RunFolder, shorter: RunFolder, decayed: list[Path]) -> None:
    shorter.checkpoints.mkdir(parents=True, exist_ok=True)
    for path in (folder.data, folder.tokenizer):
        if path.exists() and not (shorter.path / path.name).exists():
            link_atomically(path, shorter.path / path.name)
    for path in (folder.config, folder.metrics, folder.setup, folder.questions):
        if path.exists():
            write_atomically(shorter.path / path.name, path.read_text(encoding="utf-8"))
    if not shorter.exists():
        shorter.write_identity()
    scores = [*folder.final_scores(), *(folder.scores_of(path) for path in decayed)]
    # The model goes last of the results, and the checkpoints newest first, so that what is left is always a run.
    for path in (*scores, folder.analysis, folder.report, folder.model, *reversed(decayed)):
        if path.exists():
            target = shorter.path / path.relative_to(folder.path)
            if target.is_dir():  # the shorter command ran again after a kill here, and made the same again
                shutil.rmtree(target)
            path.rename(target)
    for path in (shorter.checkpoints, shorter.path, folder.earlier, folder.checkpoints, folder.path):
        if path.exists():
            sync(path)
