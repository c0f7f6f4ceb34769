"""The failures that a user can act on. A command shows them as one line, and a library call raises them."""

import signal


class SparseLlmError(Exception):
    """The message names the cause and the way out."""


class ConfigError(SparseLlmError, ValueError):
    """A setting is unknown, of the wrong type, out of range, or in conflict with another."""


class RunError(SparseLlmError):
    """A run cannot start or continue."""


class Diverged(RunError):
    """Several steps in a row were not finite. The run's command with these `overrides` retries from good weights."""

    def __init__(self, message: str, overrides: dict[str, object]) -> None:
        super().__init__(message)
        self.overrides = overrides


class RankFailure(RunError):
    """The ranks are out of step, so their process group can neither be used again nor closed cleanly."""


class LostRank(RankFailure):
    """Another rank has died or fallen silent."""


class Stopped(RunError):
    """A signal ended the run, which saved a checkpoint first."""

    def __init__(self, number: int, step: int) -> None:
        name = signal.Signals(number).name
        super().__init__(f"Stopped by {name} after step {step}, with nothing lost. Run the same command to resume.")
        self.signal = number


def one_line(error: BaseException | str) -> str:
    """Another library's or a server's error, short enough to quote inside ours."""
    text = "".join(filter(str.isprintable, " ".join(str(error).split())[:300]))
    return text.rstrip(".") or type(error).__name__
