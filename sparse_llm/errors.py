"""The failures that a user can act on. A command shows them as one line, and a library call raises them."""

import re
import signal
from typing import Any

# A URL's user and password, and its query up to any punctuation that follows it in a sentence. In hf://, `?` is a glob.
_URL = re.compile(
    r"""\b(?!hf:)(\w+://)(?:[^/?\s]*@)?((?:(?!,'?\w+://)[^?#\s"])*)(?:[?#][^\s"]*?(?=[;:,.')\]]*(?:[\s"]|$|,'?\w+://)))?"""
)


class SparseLlmError(Exception):
    """The message names the cause and the way out. Where code needs the `cause` alone, the two are given apart."""

    def __init__(self, cause: object, way_out: str | None = None) -> None:
        self.cause = without_secrets(str(cause))
        super().__init__(f"{self.cause}; {without_secrets(way_out)}" if way_out else self.cause)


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


def without_secrets(value: Any) -> Any:
    """Text, or settings, with no credentials and no query in any URL. All that we show or publish goes through this."""
    if isinstance(value, dict):
        return {key: without_secrets(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(without_secrets, value))
    return _URL.sub(r"\1\2", value) if isinstance(value, str) else value


def one_line(error: BaseException | str) -> str:
    """Another library's or a server's error, short enough to quote inside ours."""
    text = "".join(filter(str.isprintable, " ".join(without_secrets(str(error)).split())[:300]))
    return text.rstrip(".") or type(error).__name__
