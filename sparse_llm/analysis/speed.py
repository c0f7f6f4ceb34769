"""Times each layer's MLP on its real inputs: through the kernels, and as plain PyTorch."""

import statistics
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from sparse_llm.analysis.activity import observing, run_layers
from sparse_llm.bench.race import Benchmark
from sparse_llm.ops import AdaptiveMlp, MlpStats
from sparse_llm.ops.dense import relu_hidden
from sparse_llm.ops.native.hardware import keep_freed_memory
from sparse_llm.ops.plan import sized_plan
from sparse_llm.swap.sparse_mlp import SparseMlp, sparse_mlps

_ROUNDS, _TURN_SECONDS = 7, 0.03


def blocks(mlp: SparseMlp, x: Tensor, nonzeros: float, backend: str) -> dict[str, Callable[[], Any]]:
    """Returns the dense MLP as transformers runs it, and the sparse kernels, even if `auto` would not choose them."""
    weights, shared = mlp.weights(), mlp.shared_weights(x)
    gate, up, down = weights[:3]
    stock_down = down.T.contiguous()
    kernels = AdaptiveMlp(backend)
    kernels.plan = sized_plan(backend, nonzeros, len(up))

    def dense() -> Tensor:
        return F.linear(relu_hidden(x, gate, up, weights.squared, weights.bias), stock_down)

    return {"dense": dense, "sparse": lambda: kernels(x, shared)[0]}


def time_layers(model: Any, batch: Tensor, backend: str) -> list[tuple[float, float]]:
    """Each layer's (dense, sparse) seconds. Layers are timed during the forward pass, so no inputs are stored."""
    mlps, seconds = sparse_mlps(model), {}
    if not batch.is_cuda:
        keep_freed_memory()  # or the dense block's time would depend on what this process had allocated before

    def observe(layer: int, x: Tensor, stats: MlpStats) -> None:
        both = blocks(mlps[layer], x, float(stats.nonzeros.float().mean()), backend)
        turns = Benchmark(x.device, _ROUNDS, _TURN_SECONDS).take_turns(both)
        dense, sparse = (statistics.median(time for time, _ in own) for own in turns.values())
        seconds[layer] = dense, sparse

    with observing(model, observe):
        run_layers(model, batch)
    return [seconds[layer] for layer in range(len(mlps))]
