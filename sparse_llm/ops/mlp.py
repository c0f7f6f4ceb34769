"""The sparse MLP's entry points."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.ops.backends import resolve_backend
from sparse_llm.ops.custom_ops import mlp_infer, mlp_train
from sparse_llm.ops.dense import MlpStats, dense_mlp
from sparse_llm.ops.plan import Plan, paying_density, sized_plan, worth_calling

_PROBE_TOKENS = 16


def sparse_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, backend: str = "auto"
) -> tuple[Tensor, MlpStats]:
    """`(relu(x gate^T) * (x up^T)) down`, or `relu(x up^T) down` if `gate` is None.

    `x` is [..., K] and each weight [N, K]. The result is differentiable in `y` and `stats.l1`. `auto` looks at this
    input's density and takes the faster path; any other backend runs or fails.
    """
    _check_arguments(x, gate, up, down)
    dtype = compute_dtype(x)
    plan, scores = Plan(resolve_backend(backend, x.device, dtype)), None
    if backend == "auto" and plan.sparse and x.numel() * up.numel() and can_read_counts(x):
        neurons = up.shape[0]
        if not worth_calling(x, neurons):
            return dense_mlp(x, gate, up, down)
        nonzeros, scores = _probe(x, up if gate is None else gate)
        pays = nonzeros <= paying_density(x.device, dtype) * neurons
        plan = sized_plan(plan.backend, nonzeros, neurons) if pays else Plan()
    if not plan.sparse:
        return dense_mlp(x, gate, up, down, scores=scores)
    return _kernel_mlp(x, gate, up, down, plan, checked=True, scores=scores)


def planned_mlp(
    x: Tensor,
    gate: Tensor | None,
    up: Tensor,
    down: Tensor,
    plan: Plan,
    activation: str = "relu",
    checked: bool = False,
) -> tuple[Tensor, MlpStats]:
    """The same block, run as `plan` says and without waiting for the device.

    With gradients on, the results hold only if `Planner.grow` accepts `stats.backup_share`, or if `checked`, which
    does wait. Without gradients they always hold.
    """
    if not plan.sparse:
        return dense_mlp(x, gate, up, down, activation)
    return _kernel_mlp(x, gate, up, down, plan, checked)


def can_read_counts(x: Tensor) -> bool:
    """Whether Python may look at a result now, which it may not while a graph is being recorded."""
    return not torch.compiler.is_compiling() and not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def compute_dtype(x: Tensor) -> torch.dtype:
    autocast = torch.is_autocast_enabled(x.device.type) and x.dtype != torch.float64
    return torch.get_autocast_dtype(x.device.type) if autocast else x.dtype


def _check_arguments(x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor) -> None:
    for name, weight in (("up", up), ("gate", gate), ("down", down)):
        if weight is None:
            continue
        if weight.dim() != 2 or weight.shape != (*up.shape[:1], *x.shape[-1:]):
            raise ValueError(
                f"{name} is {list(weight.shape)} and x is {list(x.shape)}; every weight must be [neurons, hidden], "
                "so pass the weight of a down nn.Linear transposed"
            )
        if weight.device != x.device or compute_dtype(weight) != compute_dtype(x):
            raise ValueError(
                f"{name} is {weight.dtype} on {weight.device} but x is {x.dtype} on {x.device}; make them the same"
            )


def _probe(x: Tensor, gate: Tensor) -> tuple[float, Tensor | None]:
    """The mean count of active neurons. For a short input also its scores, which either path goes on from."""
    rows = x.reshape(-1, x.shape[-1])
    if rows.shape[0] <= 32 * _PROBE_TOKENS:
        scores = F.linear(x, gate)
        return int(torch.count_nonzero(scores > 0)) / rows.shape[0], scores
    # An odd stride, so that the sample is not the first token of every sequence.
    sample = rows[:: rows.shape[0] // _PROBE_TOKENS | 1].detach()
    return int(torch.count_nonzero(F.linear(sample, gate.detach()) > 0)) / sample.shape[0], None


def _kernel_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, plan: Plan, checked: bool, scores: Tensor | None = None
) -> tuple[Tensor, MlpStats]:
    if x.numel() * up.numel() == 0:
        return dense_mlp(x, gate, up, down)  # nothing to compute, only shapes
    dtype = compute_dtype(x)
    rows = x.reshape(-1, x.shape[-1]).to(dtype)
    tokens, neurons = rows.shape[0], up.shape[0]
    first, second = (up.to(dtype), None) if gate is None else (gate.to(dtype), up.to(dtype))
    tensors = (rows, first, second, down.to(dtype))
    scores = None if scores is None else scores.detach().reshape(tokens, neurons)
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors):
        sizes = (plan.tile_slots, min(plan.ell_width, neurons), math.ceil(plan.backup_share * tokens))
        y, l1, nonzeros, fired, needed, *_ = mlp_train(*tensors, scores, plan.backend, *sizes, checked)
        backup_share = needed / tokens
    else:
        y, l1, nonzeros, fired = mlp_infer(*tensors, scores, plan.backend, plan.tile_slots)
        backup_share = torch.zeros_like(l1)
    return y.view(x.shape), MlpStats(l1 / tokens, nonzeros.view(x.shape[:-1]), fired, backup_share)
