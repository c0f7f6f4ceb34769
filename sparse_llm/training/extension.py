"""Changing a WSD run's length. It resumes before its decay, and what came after that is kept as a run of its own."""

import itertools
import os
from dataclasses import dataclass
from typing import Any

from sparse_llm.config.identity import changed_settings, stored_settings
from sparse_llm.config.schema import Config, TrainConfig, stable_steps
from sparse_llm.durable import link_atomically, move, remove, sync, write_atomically
from sparse_llm.errors import RunError
from sparse_llm.storage.run_folder import RunFolder

LENGTH_KEYS = ("train.steps", "train.decay_steps", "train.tokens_per_parameter")
_LASTING_FACTS = {"first_steps", "trunk", "parameters"}  # in run.json


@dataclass(frozen=True)
class Extension:
    old_steps: int
    new_steps: int
    last_shared_step: int  # up to here, the runs of both lengths are the same

    def apply(self, folder: RunFolder) -> str:
        """Takes the folder back to the shared step, and says so. After a kill, it can be called again."""
        kept = ""
        if folder.model.exists() or any(step > self.last_shared_step for step in folder.saved_steps()):
            kept = f" The run of {self.old_steps} steps is kept in {self._set_aside(folder).path}."
        left = folder.saved_steps()
        start = f"after step {left[-1]}" if left else "from the start, as no checkpoint is before the decay"
        verb = "Extending" if self.new_steps > self.old_steps else "Changing"
        return f"{verb} the run from {self.old_steps} to {self.new_steps} steps; it goes on {start}.{kept}"

    def _set_aside(self, folder: RunFolder) -> RunFolder:
        stored = stored_settings(folder)
        places = (folder.earlier_run(self.old_steps, number) for number in itertools.count(1))
        earlier = next(run for run in places if not run.exists() or not changed_settings(stored_settings(run), stored))
        earlier.path.mkdir(parents=True, exist_ok=True)
        if folder.checkpoints.is_symlink() and not earlier.checkpoints.exists():  # they stay on their disk
            (beside := folder.checkpoints.resolve() / f"earlier-{earlier.path.name}").mkdir(exist_ok=True)
            earlier.checkpoints.symlink_to(beside)
        earlier.checkpoints.mkdir(exist_ok=True)
        for path in (folder.data, folder.tokenizer):
            if path.exists() and not (earlier.path / path.name).exists():
                link_atomically(path, earlier.path / path.name)
        for path in (folder.config, folder.metrics, folder.trunk, folder.setup, folder.questions):
            if path.exists():
                write_atomically(earlier.path / path.name, path.read_text(encoding="utf-8"))
        if not earlier.exists():
            earlier.write_identity()
        identity = folder.read_identity()
        earlier.add_to_identity(**{key: identity[key] for key in identity.keys() & _LASTING_FACTS})
        undone = [folder.checkpoint(step) for step in reversed(folder.saved_steps()) if step > self.last_shared_step]
        scores = folder.scores_after(self.last_shared_step)
        # The model goes last of the results, and the checkpoints newest first, so that what is left is always a run.
        for path in (*scores, folder.analysis, folder.report, folder.model, *undone):
            if os.path.lexists(path):
                # It is there if the same settings ran to the end twice, and made the same again.
                remove(target := earlier.path / path.relative_to(folder.path))
                move(path, target)
        for path in (earlier.checkpoints, earlier.path, folder.earlier, folder.checkpoints, folder.path):
            if path.exists():
                sync(path)
        return earlier


def may_change_length(train: TrainConfig, folder: RunFolder, stored: dict[str, Any]) -> bool:
    """A finished run can only grow, so that its old command, run by mistake, does not take it apart."""
    return train.steps > stored["train.steps"] or (train.schedule == "wsd" and not folder.model.exists())


def plan_extension(config: Config, folder: RunFolder, stored: dict[str, Any], first_steps: int) -> Extension:
    """Changes nothing, and refuses a length that the saved checkpoints cannot lead to."""
    train, old_steps = config.train, stored["train.steps"]
    if train.schedule != "wsd":
        raise RunError(
            f"{folder.path} holds a run of {old_steps} steps on a cosine schedule, which cannot be extended. To train "
            f"on, branch from one of its checkpoints (train.branch_from), or set a new run.dir with "
            f"train.init_from={folder.path} train.continue_data=true."
        )
    if train.steps < first_steps and config.sparsity.target and not config.sparsity.target_steps:
        raise RunError(
            f"{folder.path} approaches sparsity.target over most of {first_steps} steps, so it cannot be shorter; "
            f"use at least that many, or set another run.dir."
        )
    old_stable = stable_steps(old_steps, stored["train.decay_steps"])
    earliest = old_stable if folder.model.exists() else min(old_stable, *folder.saved_steps() or [0])
    if train.stable_steps < earliest:
        or_else = f", or for train.decay_steps use at most {train.steps - earliest}" if train.steps > earliest else ""
        raise RunError(
            f"The learning rate would decay from step {train.stable_steps + 1}, but {folder.path} cannot go back "
            f"before step {earliest}; raise train.steps{or_else}."
        )
    return Extension(old_steps, train.steps, min(old_stable, train.stable_steps))
