"""The command with which to retry a run whose steps are no longer finite."""

import itertools
import math
from pathlib import Path

from sparse_llm.errors import Diverged
from sparse_llm.storage.checkpoint_format import read_state
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.start import RunState
from sparse_llm.training.step.optimizer import learning_rate

MAX_SKIPPED_IN_A_ROW = 3


def divergence(state: RunState, folder: RunFolder, weights_are_good: bool) -> Diverged:
    """`weights_are_good` says whether the current weights still validate better than chance."""
    first_bad, train = state.step - state.skipped_in_a_row + 1, state.learner.config.train
    good = [path for path in folder.saved_checkpoints() if weights_are_good or folder.step_of(path) < first_bad - 1]
    names = (
        folder.path.absolute().with_name(f"{folder.path.resolve().name}-retry{n or ''}") for n in itertools.count()
    )
    overrides: dict[str, object] = {"train.lr": train.lr / 2, "train.final_lr": train.final_lr / 2}
    if good:
        overrides |= _remaining_run(state, good[-1], folder.step_of(good[-1]))
    overrides["run.dir"] = str(next(path for path in names if not path.exists()))
    way = f"go on from step {folder.step_of(good[-1])}" if good else "start anew, as no good checkpoint is left,"
    cause = f"The loss or its gradient is not finite in steps {first_bad} to {state.step}, so the run has stopped."
    return Diverged(f"{cause} To {way} at half the learning rate:", overrides)


def _remaining_run(state: RunState, checkpoint: Path, done: int) -> dict[str, object]:
    """A run of the steps that are left, whose schedules end where this one's would have."""
    config, controller = state.learner.config, state.learner.l1
    train, sparsity, left = config.train, config.sparsity, config.train.steps - done
    ramp_done = max(0, done - sparsity.warmup_start)
    overrides: dict[str, object] = {
        "train.init_from": str(checkpoint.absolute()),
        "train.continue_data": True,
        "train.steps": left,
        "train.lr": learning_rate(train, max(done + 1, train.warmup_steps)) / 2,
        "train.warmup_steps": min(train.warmup_steps, math.ceil(left / 10)),  # the optimiser starts afresh
        "sparsity.warmup_start": max(0, sparsity.warmup_start - done),
        "sparsity.warmup_steps": max(0, sparsity.warmup_steps - ramp_done),
    }
    if config.data.stages:  # of the stages that have begun, the last holds from step 1
        stages = {max(1, int(stage["from_step"]) - done): stage["weights"] for stage in config.data.stages}
        overrides["data.stages"] = [{"from_step": step, "weights": weights} for step, weights in stages.items()]
    if sparsity.fit_tokens:
        overrides["sparsity.fit_tokens"] = 0
    if train.schedule == "wsd":
        overrides["train.decay_steps"] = min(left, train.steps - train.stable_steps)
    if sparsity.target is not None:
        controller.load_state_dict(read_state(checkpoint)["controller"])
        overrides["sparsity.target_steps"] = max(1, round(controller.descent) - ramp_done)
        if ramp_done:
            overrides |= {"sparsity.l1": controller.coefficient(done + 1), "sparsity.warmup_steps": 0}
    return overrides
