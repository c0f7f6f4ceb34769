"""Times each layer's MLP on its real inputs: through the kernels, and as plain PyTorch."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.analysis.activity import observing, run_layers
from sparse_llm.model.sparse_mlp import SparseMlp, sparse_mlps
from sparse_llm.ops import AdaptiveMlp, MlpStats
from sparse_llm.ops.dense import relu_hidden
from sparse_llm.ops.native.hardware import keep_freed_memory
from sparse_llm.ops.plan import sized_plan

Block = Callable[[], Tensor]

_WARM_UP_ROUNDS = 2
_MIN_ROUNDS, _MAX_ROUNDS = 7, 101
_LAYER_SECONDS = 0.5  # time budget per layer for rounds beyond the minimum


def blocks(mlp: SparseMlp, x: Tensor, nonzeros: float, backend: str) -> tuple[Block, Block]:
    """Returns the dense MLP as transformers runs it, and the sparse kernels, even if `auto` would not choose them."""
    weights = mlp.weights()
    gate, up, down = weights[:3]
    stock_down = down.T.contiguous()
    kernels = AdaptiveMlp(backend)
    kernels.plan = sized_plan(backend, nonzeros, len(up))

    def dense() -> Tensor:
        return F.linear(relu_hidden(x, gate, up, weights.squared, weights.bias), stock_down)

    return dense, lambda: kernels(x, weights)[0]


def _seconds(block: Block, device: torch.device) -> float:
    wait = torch.get_device_module(device).synchronize
    wait(device)
    started = time.perf_counter()
    block()
    wait(device)
    return time.perf_counter() - started


def _medians(dense: Block, sparse: Block, device: torch.device) -> tuple[float, float]:
    """Median seconds of each. The two alternate, so that other load on the machine affects both equally."""
    for _ in range(_WARM_UP_ROUNDS):
        dense(), sparse()
    rounds: list[tuple[float, float]] = []
    while len(rounds) < _MIN_ROUNDS or (len(rounds) < _MAX_ROUNDS and sum(map(sum, rounds)) < _LAYER_SECONDS):
        rounds.append((_seconds(dense, device), _seconds(sparse, device)))
    dense_seconds, sparse_seconds = zip(*rounds, strict=True)
    return statistics.median(dense_seconds), statistics.median(sparse_seconds)


def time_layers(model: Any, batch: Tensor, backend: str) -> list[tuple[float, float]]:
    """Each layer's (dense, sparse) seconds. Layers are timed during the forward pass, so no inputs are stored."""
    mlps, seconds = sparse_mlps(model), {}
    if not batch.is_cuda:
        keep_freed_memory()  # or the dense block's time would depend on what this process had allocated before

    def observe(layer: int, x: Tensor, stats: MlpStats) -> None:
        dense, sparse = blocks(mlps[layer], x, float(stats.nonzeros.float().mean()), backend)
        seconds[layer] = _medians(dense, sparse, x.device)

    with observing(model, observe):
        run_layers(model, batch)
    return [seconds[layer] for layer in range(len(mlps))]
