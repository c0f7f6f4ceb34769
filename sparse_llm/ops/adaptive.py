"""One layer's MLP outside the trainer, where no `Planner` is told the counts."""

import torch
from torch import Tensor

from sparse_llm.ops.dense import MlpStats, Weights, activate, compute_dtype, dense_mlp, gated
from sparse_llm.ops.mlp import can_read_counts, kernel_mlp, layer_of, probed_mlp
from sparse_llm.ops.native.backends import resolve_backend
from sparse_llm.ops.plan import Layer, Plan, choose_plan

_MEMORY_TOKENS = 64  # single tokens differ tenfold, so decoding goes by a mean over about this many
_GPU_READ_EVERY = 64  # calls; each read of the counts waits for the device


class AdaptiveMlp:
    """Chooses its path and tile size from the counts of its recent calls."""

    def __init__(self, backend: str) -> None:
        self.backend = backend
        self.plan: Plan | None = None  # unknown until the first call
        self._nonzeros = self._tokens = 0.0
        self._calls = 0

    @staticmethod
    def check_backend(backend: str, weight: Tensor) -> None:
        """Builds the kernels now, so that a failure does not wait for the first input."""
        # A model may be moved or cast after the swap, which `auto` follows.
        if backend != "auto":
            resolve_backend(backend, weight.device, compute_dtype(weight))

    def __call__(self, x: Tensor, weights: Weights, with_stats: bool = False) -> tuple[Tensor, MlpStats | None]:
        """With `l1` per token. The dense path gives statistics only on request."""
        up, down = weights.up, weights.down
        layer = layer_of(x, up, self.backend, weights.group)
        backend = choose_plan(layer, 0, tokens=x.shape[:-1].numel()).backend if can_read_counts(x) else layer.backend
        reads = backend != "dense" and x.numel() > 0 and self._may_read(x)
        plan = Plan() if backend == "dense" else self.plan
        if plan is None or plan.backend not in ("dense", backend):
            y, stats = probed_mlp(x, weights, self.backend)
        elif plan.sparse:
            y, stats = kernel_mlp(x, weights, plan, checked=True)
        elif with_stats:
            y, stats = dense_mlp(x, weights)
        else:
            activated = activate(x, weights)
            if reads:
                sample = activated.detach().reshape(-1, activated.shape[-1])
                sample = sample[:: len(sample) // _MEMORY_TOKENS | 1]
                self._observe(int(torch.count_nonzero(sample)) * layer.group, len(sample), layer)
            return gated(activated, x, weights) @ down, None
        if reads:
            self._observe(int(stats.nonzeros.sum()), stats.nonzeros.numel(), layer)
        return y, stats

    def _may_read(self, x: Tensor) -> bool:
        if not can_read_counts(x):
            return False
        self._calls += 1
        return not x.is_cuda or self._calls % _GPU_READ_EVERY == 1

    def _observe(self, nonzeros: int, tokens: int, layer: Layer) -> None:
        kept = max(0.0, 1 - tokens / _MEMORY_TOKENS)
        self._nonzeros, self._tokens = kept * self._nonzeros + nonzeros, kept * self._tokens + tokens
        self.plan = choose_plan(layer, self._nonzeros / self._tokens)
