"""Runs steps within a time budget, each in a process of its own, and writes their results as they come."""

import contextlib
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from tabulate import tabulate

OK, OUT_OF_TIME, NOT_RUN = "ok", "out of time", "not run"
_LEAST_STEP_SECONDS = 240  # a step may take this long, or half of the budget
_CLOSING_SECONDS = 2


class StepFailed(Exception):
    """A step's process ended well, but what it left shows a fault."""


@dataclass(frozen=True)
class Step:
    name: str
    arguments: Sequence[str]  # of Python
    figures: Callable[[], dict[str, str]] = dict  # by measure, read once the process has ended well
    needs: Sequence[str] = ()  # the steps without which it would only fail again
    variables: Mapping[str, str] = field(default_factory=dict)
    head_start: bool = False  # also begin it at once, unseen; in its turn it then finds its work done or under way


class Visit:
    def __init__(self, path: Path, minutes: float, started: float) -> None:
        self.path, self.outcomes = path, dict[str, str]()
        self._deadline = started + 60 * minutes - _CLOSING_SECONDS
        self._step_seconds = max(_LEAST_STEP_SECONDS, 30 * minutes)
        self._figures: dict[str, dict[str, str]] = {}

    def write(self, title: str, *lines: str) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write("\n".join([f"===== {title}", *lines, ""]))

    def run(self, steps: Sequence[Step]) -> None:
        self.outcomes = dict.fromkeys((step.name for step in steps), NOT_RUN)
        with contextlib.ExitStack() as running:
            for step in steps:
                if step.head_start:
                    running.enter_context(_process(step, Path(os.devnull)))
            for step in steps:
                if time.monotonic() >= self._deadline:
                    self.outcomes[step.name] = OUT_OF_TIME
                elif all(self.outcomes[name] == OK for name in step.needs):
                    self._run(step)

    def _run(self, step: Step) -> None:
        started = time.monotonic()
        print(f"{step.name:<26}", end="", flush=True)
        self.write(step.name, shlex.join([*map("=".join, step.variables.items()), "python", *step.arguments]))
        outcome, cause = self._call(step, min(self._deadline, started + self._step_seconds)), ""
        if outcome == OK:
            try:
                self._figures[step.name] = step.figures()
            except StepFailed as failure:
                outcome, cause = "FAILED", f"{failure}\n"
        self.outcomes[step.name], seconds = outcome, time.monotonic() - started
        figures = [f"{measure}: {value}" for measure, value in self._figures.get(step.name, {}).items()]
        self.write(f"{step.name}: {outcome}, {seconds:.0f} s", *figures, cause)
        print(f"{outcome}, {seconds:.0f} s", flush=True)

    def _call(self, step: Step, until: float) -> str:
        with _process(step, self.path) as process:
            try:
                return "FAILED" if process.wait(until - time.monotonic()) else OK
            except subprocess.TimeoutExpired:
                return OUT_OF_TIME if until == self._deadline else "FAILED to end"

    def named(self, outcome: str) -> list[str]:
        return [name for name, own in self.outcomes.items() if own.startswith(outcome)]

    def table(self) -> str:
        """In Markdown, with one figure in each row, and no path."""
        rows = []
        for name, outcome in self.outcomes.items():
            first, *others = self._figures.get(name, {}).items() or [("", "")]
            rows += [(name, outcome, *first), *(("", "", *figure) for figure in others)]
        headers, aligned = ("step", "result", "measure", "value"), ("left", "left", "left", "right")
        return tabulate(rows, headers, "pipe", disable_numparse=True, colalign=aligned)


@contextlib.contextmanager
def _process(step: Step, output: Path) -> Iterator[subprocess.Popen[bytes]]:
    # The package may be a checkout that only this process has on its path.
    offline = {"PYTHONPATH": os.pathsep.join(sys.path), "HF_HUB_OFFLINE": "1", "PYTHONUNBUFFERED": "1"}
    environment, command = {**os.environ, **offline, **step.variables}, [sys.executable, *step.arguments]
    with output.open("ab") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=environment)
    try:
        yield process
    finally:
        if process.poll() is None:  # not by process group, since torchrun gives each rank its own
            for member in (root := psutil.Process(process.pid), *root.children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
