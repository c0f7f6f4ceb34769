"""The benchmark runner: checks that the implementations (contenders) of a case agree, then times them in turn."""

import itertools
import math
import operator
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sparse_llm.bench.energy import Meter
from sparse_llm.errors import SparseLlmError

BASELINES = ("eager", "compiled")
Contender = Callable[[], Sequence[Tensor]]


class BenchError(SparseLlmError):
    """A benchmark failure, with a one-line message for the user."""


@dataclass
class SelfTimed:
    """A contender that runs in another process and reports its own time, so that process start-up is not counted."""

    seconds: Callable[[], float]

    def __call__(self) -> Sequence[Tensor]:
        return ()


@dataclass
class Case:
    """One piece of work, done in several ways. The first contender is the reference for the others' outputs."""

    name: str
    tokens: int
    contenders: dict[str, Contender]
    nonzeros: float | None = None
    candidates: float | None = None  # scores per token that the screened gate computes in full
    limit: float | None = None  # the speed-up if only a plain gate and the active neurons' multiplications took time
    tolerance: float | None = None  # None when the contenders do different work, and were checked some other way
    kept_bytes: dict[str, int] = field(default_factory=dict)
    read_bytes: dict[str, float] = field(default_factory=dict)  # from memory, in one call
    note: str | None = None


@dataclass
class Row:
    case: str
    tokens: int
    nonzeros: float | None
    contender: str
    median_ms: float
    low_ms: float
    high_ms: float
    speedup: float | None  # over the faster baseline; the median of per-round ratios, so that machine noise cancels
    limit: float | None
    peak_mb: float | None
    kept_mb: float | None
    millijoules_per_token: float | None
    candidates: float | None = None
    over_peer: float | None = None  # over llama.cpp's Q8_0
    over_q4_0: float | None = None
    read_gb_per_second: float | None = None


@dataclass(frozen=True)
class Benchmark:
    device: torch.device
    rounds: int = 5
    turn_seconds: float = 0.25  # short work is repeated for this long; energy counters tick about every 0.1 s
    meter: Meter | None = None

    def run(self, case: Case) -> list[Row]:
        peaks, turns = self._check(case), self.take_turns(case.contenders)
        seconds = {name: [turn[0] for turn in own] for name, own in turns.items()}
        medians = {name: statistics.median(own) for name, own in seconds.items()}

        def speedup_over(name: str, rivals: str | tuple[str, ...]) -> float | None:
            """Over the fastest contender whose name starts with one of `rivals`."""
            other = min(
                (seconds[key] for key in seconds if key.startswith(rivals)), key=statistics.median, default=None
            )
            return statistics.median(map(operator.truediv, other, seconds[name])) if other else None

        return [
            Row(
                case=case.name,
                tokens=case.tokens,
                nonzeros=case.nonzeros,
                contender=name,
                median_ms=1e3 * median,
                low_ms=1e3 * min(seconds[name]),
                high_ms=1e3 * max(seconds[name]),
                speedup=speedup_over(name, BASELINES),
                limit=None if name in BASELINES or " int" in name or _is_external(name) else case.limit,
                peak_mb=None if _is_external(name) else peaks[name] / 1e6,
                kept_mb=case.kept_bytes[name] / 1e6 if name in case.kept_bytes else None,
                millijoules_per_token=self.meter and 1e3 * statistics.mean(t[1] for t in turns[name]) / case.tokens,
                candidates=case.candidates,
                over_peer=speedup_over(name, "llama.cpp Q8_0"),
                over_q4_0=speedup_over(name, "llama.cpp Q4_0"),
                read_gb_per_second=case.read_bytes[name] / median / 1e9 if name in case.read_bytes else None,
            )
            for name, median in medians.items()
        ]

    def take_turns(self, contenders: dict[str, Contender]) -> dict[str, list[tuple[float, float]]]:
        """Each one's seconds and joules per call, in each round."""
        calls = {name: int(self.turn_seconds / self._turn(run, 1)[0]) + 1 for name, run in contenders.items()}
        turns: dict[str, list[tuple[float, float]]] = {name: [] for name in contenders}
        for round_index in range(self.rounds):
            for name in list(turns)[:: -1 if round_index % 2 else 1]:  # so that drift favours no contender
                turns[name].append(self._turn(contenders[name], calls[name]))
        return turns

    def _check(self, case: Case) -> dict[str, int]:
        """Checks the outputs, and returns each contender's peak bytes."""
        peaks, expected = {}, None
        for name, run in case.contenders.items():
            if name == "compiled":
                run()
            started = time.perf_counter()
            outputs, peaks[name] = self._with_peak(run)
            slow = time.perf_counter() - started > 4 * self.turn_seconds
            expected = outputs if expected is None else expected
            compare(case, name, outputs, expected)
            del outputs
            if not slow:  # measure again: for short work, the first call's one-time setup would distort it
                peaks[name] = self._with_peak(run)[1]
        return peaks

    def _turn(self, run: Contender, calls: int) -> tuple[float, float]:
        """Times `calls` calls, and returns seconds and joules per call."""
        if isinstance(run, SelfTimed):
            return run.seconds(), math.nan
        self._synchronize()
        joules = self.meter() if self.meter else float
        started = time.perf_counter()
        for _ in range(calls):
            run()
        self._synchronize()
        return (time.perf_counter() - started) / calls, joules() / calls

    def _synchronize(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def _with_peak(self, run: Contender) -> tuple[Sequence[Tensor], int]:
        """Returns the outputs, and the peak bytes of torch's allocator during the call, above the starting level."""
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            before = torch.cuda.memory_allocated(self.device)
            return run(), torch.cuda.max_memory_allocated(self.device) - before
        with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
            outputs = run()
        events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
        events.sort(key=lambda event: event.start_ns())
        return outputs, max(itertools.accumulate(event.nbytes() for event in events), default=0)


def _is_external(contender: str) -> bool:
    """Whether the contender runs outside torch, whose allocator then does not see its memory."""
    return "llama.cpp" in contender


def compare(case: Case, name: str, outputs: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
    if case.tolerance is None:
        return
    for got, wanted in zip(outputs, expected, strict=True):
        error = ((got.float() - wanted.float()).norm() / wanted.float().norm().clamp(min=1e-30)).item()
        if not error <= case.tolerance:
            raise BenchError(
                f"{case.name}: {name} differs from {BASELINES[0]} by {error:.1e}, so nothing was timed; "
                "run `sparse-llm kernels check`."
            )


def kept_bytes(forward: Callable[[], object], given: Sequence[Tensor]) -> int:
    """The bytes that autograd saves for the backward pass, besides the `given` tensors."""
    storages: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    own = {tensor.untyped_storage().data_ptr() for tensor in given}
    return sum(size for address, size in storages.items() if address not in own)
