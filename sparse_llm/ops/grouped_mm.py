"""The MLP with a shared gate on a GPU: torch's `grouped_mm` over the pairs of a token and a group.

Its shapes do not depend on the data, and no sum uses atomics, so it compiles, never waits, and repeats bit for bit.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.ops.native.build import KernelError

MOST_GROUPS = 1023  # that `grouped_mm` takes on a GPU
_ALIGNMENT = 8  # it needs rows of a multiple of 16 bytes


class _Pairs(NamedTuple):
    """Sorted by group. Spare room holds inactive pairs, whose gate is zero, so that no row is left unwritten."""

    places: Tensor  # in the flattened [groups, tokens]
    tokens: Tensor
    ends: Tensor  # of each group's pairs
    by_token: Tensor  # the pairs' indices, sorted by token
    starts: Tensor  # of each token's part of those

    @classmethod
    def of(cls, gates: Tensor, room: int) -> "_Pairs":
        count, groups = gates.shape
        places = (gates.T == 0).flatten().to(torch.uint8).argsort(stable=True)[:room].sort().values
        tokens = places % count
        in_order, by_token = tokens.sort(stable=True)
        ends = torch.searchsorted(places, torch.arange(1, groups + 1, device=gates.device) * count, out_int32=True)
        starts = torch.searchsorted(in_order, torch.arange(count, device=gates.device))
        return cls(places, tokens, ends, by_token, starts)

    def spread(self, values: Tensor, groups: int) -> Tensor:
        """[tokens, groups], from a value for each pair."""
        return values.new_zeros(groups * len(self.starts)).scatter(0, self.places, values).view(groups, -1).T

    def combine(self, values: Tensor, weight: Tensor) -> Tensor:
        """For each token, the sum over its pairs of values @ weight[group]."""
        return F.embedding_bag(self.by_token, F.grouped_mm(values, weight, offs=self.ends), self.starts, mode="sum")

    def correlate(self, values: Tensor, rows: Tensor) -> Tensor:
        """For each group, the sum over its pairs of the outer products."""
        is_empty = self.ends == F.pad(self.ends, (1, 0))[:-1]  # for which the GEMM may write nothing
        return F.grouped_mm(values.T, rows, offs=self.ends).masked_fill(is_empty[:, None, None], 0)


class _GroupedMlp(torch.autograd.Function):
    """By hand, so that the gathered rows are not kept, and the L1 gradient is added in fp32."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, gates: Tensor, up: Tensor, down: Tensor, room: int) -> tuple[Tensor, Tensor]:
        pairs = _Pairs.of(gates, room)
        a = gates.T.flatten()[pairs.places, None]
        u = F.grouped_mm(x[pairs.tokens], up.mT, offs=pairs.ends)
        ctx.save_for_backward(x, up, down, a, u, *pairs)
        hidden = a * u
        return pairs.combine(hidden, down), pairs.spread(hidden.abs().sum(1, dtype=torch.float32), len(up)).sum(1)

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor, grad_l1: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, None]:
        x, up, down, a, u, *fields = ctx.saved_tensors
        pairs = _Pairs(*fields)
        rows = grad_y[pairs.tokens]
        grad_down = pairs.correlate(a * u, rows)
        grad_h = F.grouped_mm(rows, down.mT, offs=pairs.ends) + grad_l1[pairs.tokens, None] * u.sign()
        grad_u, grad_a = (grad_h * a).to(x.dtype), (grad_h * u).sum(1).to(a.dtype)
        grad_up = pairs.correlate(grad_u, x[pairs.tokens])
        return pairs.combine(grad_u, up), pairs.spread(grad_a, len(up)), grad_up, grad_down, None


def grouped_mm_mlp(x: Tensor, gates: Tensor, up: Tensor, down: Tensor, room: int) -> tuple[Tensor, Tensor]:
    """y and each token's sum |h|, from the activated `gates` [tokens, groups]. Pairs beyond `room` are left out."""
    (tokens, hidden), groups = x.shape, gates.shape[1]
    if groups > MOST_GROUPS:
        raise KernelError(f"on a GPU the kernels take at most {MOST_GROUPS} groups, not {groups}; use larger groups")
    up, down = (_padded(weight.unflatten(0, (groups, -1)), 2) for weight in (up, down))
    y, l1 = _GroupedMlp.apply(_padded(x, 1), gates, up, down, min(max(room, 1), tokens * groups))
    return y[:, :hidden], l1


def _padded(tensor: Tensor, dims: int) -> Tensor:
    padding = [side for size in reversed(tensor.shape[-dims:]) for side in (0, -size % _ALIGNMENT)]
    return F.pad(tensor, padding) if any(padding) else tensor.contiguous()
