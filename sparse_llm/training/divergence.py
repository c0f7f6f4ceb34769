"""The command with which to retry a run whose steps are no longer finite."""

import itertools

from sparse_llm.errors import Diverged
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.start import RunState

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
        overrides["train.branch_from"] = str(good[-1].absolute())
    overrides["run.dir"] = str(next(path for path in names if not path.exists()))
    way = "branch again" if train.branch_from else "start anew, as no good checkpoint is left,"
    way = f"go on from step {folder.step_of(good[-1])}" if good else way
    cause = f"The loss or its gradient is not finite in steps {first_bad} to {state.step}, so the run has stopped."
    return Diverged(f"{cause} To {way} at half the learning rate:", overrides)
