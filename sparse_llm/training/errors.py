"""The failures that a user can act on. They are shown as one line, without a traceback."""

import signal


class RunError(Exception):
    """A run that cannot start or go on. The message names the cause and the way out."""

    exit_code = 1


class DataOutage(RunError):
    """The data's server stayed down. Nothing is lost, and the same command may work later."""


class Diverged(RunError):
    """Several steps in a row were not finite. With these overrides, the run's command makes a sequel."""

    def __init__(self, message: str, overrides: dict[str, object]) -> None:
        super().__init__(message)
        self.overrides = overrides


class RankFailure(RunError):
    """A failure that the ranks could not agree on, so their process group cannot be closed in order."""


class Stopped(RunError):
    """A signal ended the run, which was saved first."""

    def __init__(self, number: int, step: int) -> None:
        name = signal.Signals(number).name
        super().__init__(f"Stopped by {name} after step {step}, with nothing lost. Run the same command to go on.")
        self.signal, self.exit_code = number, 128 + number
