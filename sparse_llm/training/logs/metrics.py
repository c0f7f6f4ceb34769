"""What is recorded for a step, and metrics.jsonl."""

import json
import math
import resource
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from sparse_llm.data.stream.loader import Batch
from sparse_llm.durable import sync
from sparse_llm.training.estimates.gpus import gpu_named
from sparse_llm.training.step.learner import Learner, Outcome, Validation

Row = dict[str, Any]


def peak_flops(device: torch.device, dtype: torch.dtype) -> float | None:
    if device.type != "cuda" or dtype != torch.bfloat16:
        return None
    gpu = gpu_named(torch.cuda.get_device_name(device))
    return gpu and 1e12 * gpu.tflops


class PeakMemory:
    def __init__(self, device: torch.device) -> None:
        self._device, self._peak = device, 0.0

    def read(self) -> Row:
        """The run's peak, and on a GPU also the peak since the last call, which falls as layers go sparse."""
        if self._device.type != "cuda":
            unit = 1 if sys.platform == "darwin" else 1024
            return {"perf/peak_memory_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30}
        in_step = torch.cuda.max_memory_allocated(self._device) / 2**30
        torch.cuda.reset_peak_memory_stats(self._device)
        self._peak = max(self._peak, in_step)
        return {"perf/peak_memory_gib": self._peak, "perf/step_peak_memory_gib": in_step}


def step_row(
    learner: Learner, step: int, outcome: Outcome, *, lr: float, skipped: int, seconds: tuple[float, float]
) -> Row:
    """`seconds` are those of the whole step, and of its update."""
    config, shape, world = learner.config, learner.model.config, learner.world
    speed = config.train.step_tokens / seconds[0]
    row = {
        "loss/ce": outcome.ce if outcome.counted else math.nan,
        **({"data/counted_tokens": outcome.counted} if config.data.loss_on == "assistant" else {}),
        "optimizer/lr": lr,
        "optimizer/grad_norm": outcome.grad_norm,
        "optimizer/skipped_steps": skipped,
        "sparsity/l1_norm": fmean(outcome.l1_norms),
        "sparsity/nonzeros": fmean(outcome.nonzeros),
        "sparsity/max_nonzeros": int(max(outcome.max_nonzeros)),
        "sparsity/active_fraction": fmean(outcome.nonzeros) / shape.neurons,
        "sparsity/dead_fraction": fmean(outcome.dead) / shape.neurons,
        "kernels/sparse_layers": outcome.sparse_layers,
        "kernels/repeats": outcome.repeats,
        "perf/tokens_per_second": speed,
    }
    if world.device.type == "cpu":  # on a GPU the host does not wait for the update
        row["perf/optimizer_share"] = seconds[1] / seconds[0]
    if set_point := learner.l1.set_point(step):
        row["sparsity/set_point"] = set_point
    if peak := peak_flops(world.device, learner.dtype):
        row["perf/mfu"] = speed * shape.flops_per_token(config.train.seq_len) / (peak * world.size)
    row |= {f"layer_nonzeros/{layer}": value for layer, value in enumerate(outcome.nonzeros)}
    row |= {f"layer_dead_fraction/{layer}": value / shape.neurons for layer, value in enumerate(outcome.dead)}
    return row


def penalty_row(outcome: Outcome, l1: float, layer_factors: list[float] | None, l1_scale: float) -> Row:
    factors = layer_factors or [1.0] * len(outcome.l1_norms)
    weighted = fmean(factor * norm for factor, norm in zip(factors, outcome.l1_norms, strict=True))
    row = {"loss/l1": l1 * l1_scale * weighted, "sparsity/l1": l1}
    return row | {f"layer_l1/{layer}": l1 * factor for layer, factor in enumerate(layer_factors or ())}


def validation_row(sets: list[tuple[str, float, Validation]], bytes_per_token: float) -> Row:
    """Each set comes with the suffix of its metric's name and its weight."""
    ce = sum(weight * result.ce for _, weight, result in sets)
    fired = torch.stack([result.fired for *_, result in sets]).any(0)
    return {
        "val/ce": ce,
        "val/perplexity": math.inf if ce > math.log(sys.float_info.max) else math.exp(ce),
        "val/bpb": ce / math.log(2) / bytes_per_token if bytes_per_token else math.inf,
        "val/nonzeros": sum(weight * result.nonzeros for _, weight, result in sets),
        "val/dead_fraction": int((~fired).sum()) / fired.numel(),
    } | {f"val/ce{suffix}": result.ce for suffix, _, result in sets if suffix}


def data_row(batch: Batch, is_mixed: bool) -> Row:
    row = {"data/epoch": batch.epoch, "data/empty_documents": batch.empty_documents}
    for index, (share, passes) in enumerate(zip(batch.shares, batch.passes, strict=True) if is_mixed else ()):
        row |= {f"data/share/{index}": share, f"data/passes/{index}": passes}
    return row


class MetricsFile:
    """Each step once: rows after `step`, which a resume is about to repeat, and a torn last line are cut off."""

    def __init__(self, path: Path, step: int) -> None:
        self.path, self._last = path, (0, 0)  # the last row's step, and where it begins
        with path.open("a+b") as file:
            file.seek(0)
            end = 0
            for line in file:
                try:
                    row = json.loads(line)
                except ValueError:
                    continue
                if row["step"] > step or not line.endswith(b"\n"):
                    break
                end = file.tell()
            file.truncate(end)

    def write(self, row: Row) -> None:
        nulls = {key: None for key, value in row.items() if isinstance(value, float) and not math.isfinite(value)}
        with self.path.open("ab") as file:
            if row["step"] == self._last[0]:
                file.truncate(self._last[1])
            else:
                self._last = row["step"], file.tell()
            file.write(json.dumps(row | nulls).encode() + b"\n")  # JSON has no NaN

    def sync(self) -> None:
        sync(self.path)
