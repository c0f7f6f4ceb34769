"""The sparse MLP's entry points."""

import math
from collections.abc import Sequence
from types import NoneType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from sparse_llm.ops import grouped
from sparse_llm.ops.custom_ops import infer, mlp_infer, mlp_train
from sparse_llm.ops.dense import MlpStats, Weights, activate, by_neuron, compute_dtype, dense_mlp, dense_stats
from sparse_llm.ops.grouped_mm import grouped_mm_mlp
from sparse_llm.ops.native.backends import resolve_backend
from sparse_llm.ops.plan import Layer, Plan, choose_plan

_PROBE_TOKENS, _PROBE_NEURONS = 16, 1024
_PLAIN_TYPES = (Tensor, torch.nn.Parameter, NoneType)


def sparse_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, backend: str = "auto", *, squared: bool = False
) -> tuple[Tensor, MlpStats]:
    """`(relu(x gate^T) * (x up^T)) down`, or `relu(x up^T) down` if `gate` is None. `squared` squares the ReLU.

    `x` is [..., K] and each weight [N, K]. The gate may be [N / G, K], and G neighbouring neurons then share each row.
    The result is differentiable in `y` and `stats.l1`. `auto` looks at this input's density and takes the faster path;
    any other backend runs or fails.
    """
    y, stats = probed_mlp(x, Weights(gate, up, down, squared), backend)
    return y, stats.public()


def probed_mlp(x: Tensor, weights: Weights, backend: str) -> tuple[Tensor, MlpStats]:
    """`sparse_mlp`, with `l1` per token."""
    _check_arguments(x, *weights[:3])
    layer = layer_of(x, weights.up, backend, weights.group)
    plan, scores = Plan(layer.backend), None
    if layer.automatic and plan.sparse and x.numel() * weights.up.numel() and can_read_counts(x):
        tokens = x.shape[:-1].numel()
        plan = choose_plan(layer, layer.neurons, tokens=tokens)
        if not plan.sparse and choose_plan(layer, 0, tokens=tokens).sparse:  # so it is worth a look
            nonzeros, scores = _probe(x, weights.first, weights.bias)
            plan = choose_plan(layer, nonzeros * weights.group)
    if not plan.sparse:
        return dense_mlp(x, weights, scores)
    return kernel_mlp(x, weights, plan, checked=True, scores=scores)


def planned_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, plan: Plan, squared: bool = False, checked: bool = False
) -> tuple[Tensor, MlpStats]:
    """`sparse_mlp`, run as `plan` says and without waiting for the device.

    With gradients on, the results hold only if `Planner.grow` accepts `stats.backup_share`, or if `checked`, which
    does wait. Without gradients they always hold.
    """
    weights = Weights(gate, up, down, squared)
    y, stats = kernel_mlp(x, weights, plan, checked) if plan.sparse else dense_mlp(x, weights)
    return y, stats.averaged()


def layer_of(x: Tensor, up: Tensor, backend: str, group: int = 1) -> Layer:
    dtype = compute_dtype(x)
    resolved = resolve_backend(backend, x.device, dtype, group > 1)
    return Layer(resolved, backend == "auto", x.device, dtype, x.shape[-1], len(up), group=group)


def can_read_counts(x: Tensor) -> bool:
    """Whether Python may look at a result now, which it may not while a graph is being recorded."""
    return not torch.compiler.is_compiling() and not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def _check_arguments(x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor) -> None:
    shape, device, dtype = (*up.shape[:1], *x.shape[-1:]), x.device, x.dtype
    for name, weight in (("up", up), ("gate", gate), ("down", down)):
        if weight is None:
            continue
        if name == "gate" and weight.shape[1:] == shape[1:] and 0 < len(weight) < len(up):
            if len(up) % len(weight):
                raise ValueError(f"gate has {len(weight)} rows, which {len(up)} neurons cannot share in equal groups")
        elif len(shape) != 2 or weight.shape != shape:
            raise ValueError(
                f"{name} is {list(weight.shape)} and x is {list(x.shape)}; every weight must be [neurons, hidden], "
                "so pass the weight of a down nn.Linear transposed"
            )
        if weight.device != device or (weight.dtype != dtype and compute_dtype(weight) != compute_dtype(x)):
            raise ValueError(
                f"{name} is {weight.dtype} on {weight.device} but x is {x.dtype} on {x.device}; make them the same"
            )


def _probe(x: Tensor, gate: Tensor, bias: Tensor | None) -> tuple[float, Tensor | None]:
    """The mean count of positive scores. For a short input also its scores, which either path goes on from."""
    rows = x.reshape(-1, x.shape[-1])
    if rows.shape[0] * max(len(gate), _PROBE_NEURONS) <= 32 * _PROBE_TOKENS * _PROBE_NEURONS:
        scores = F.linear(x, gate, bias)
        return int(torch.count_nonzero(scores > 0)) / rows.shape[0], scores
    # An odd stride, so that the sample is not the first token of every sequence.
    sample = rows[:: rows.shape[0] // _PROBE_TOKENS | 1].detach()
    # Some neurons only: reading the whole weight would cost as much as some fifty tokens do.
    some = slice(None, None, max(len(gate) // _PROBE_NEURONS, 1))
    scores = F.linear(sample, gate.detach()[some], None if bias is None else bias.detach()[some])
    return int(torch.count_nonzero(scores > 0)) / scores.numel() * len(gate), None


def kernel_mlp(
    x: Tensor, weights: Weights, plan: Plan, checked: bool, scores: Tensor | None = None
) -> tuple[Tensor, MlpStats]:
    """With `l1` per token."""
    _, up, down, squared, bias = weights
    if x.numel() * up.numel() == 0:
        return dense_mlp(x, weights)  # nothing to compute, only shapes
    # While decoding, the weights flush the caches and every call into torch costs some 1% of the block. So none is
    # made that would change nothing.
    dtype, flat = compute_dtype(x), x.dim() == 2
    tensors: Any = (
        x if flat else x.reshape(-1, x.shape[-1]),
        weights.first,
        weights.second,
        down,
        bias,
    )
    tensors = [tensor if tensor is None or tensor.dtype == dtype else tensor.to(dtype) for tensor in tensors]
    tokens, neurons = tensors[0].shape[0], up.shape[0]
    trains = torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
    if weights.group > 1:
        y, stats = _grouped_mlp(tensors[0], Weights(tensors[1], tensors[2], tensors[3], squared), plan, trains, checked)
        return y.view(x.shape), MlpStats(stats.l1, stats.nonzeros.view(x.shape[:-1]), *stats[2:])
    scores = None if scores is None else scores.detach().reshape(tokens, neurons)
    if trains:
        sizes = (plan.tile_slots, min(plan.ell_width, neurons), math.ceil(plan.backup_share * tokens))
        y, l1, nonzeros, fired, needed, *_ = mlp_train(*tensors, scores, plan.backend, squared, *sizes, checked)
        backup_share = needed / tokens
    else:
        run: Any = infer if _is_plain_call(tensors) else mlp_infer
        y, l1, nonzeros, fired = run(*tensors, scores, plan.backend, squared, plan.tile_slots)
        backup_share = None
    if not flat:
        y, nonzeros = y.view(x.shape), nonzeros.view(x.shape[:-1])
    return y, MlpStats(l1, nonzeros, fired, backup_share)


def _grouped_mlp(x: Tensor, weights: Weights, plan: Plan, trains: bool, checked: bool) -> tuple[Tensor, MlpStats]:
    """`x` is [tokens, hidden]. `backup_share` is the fraction of all pairs of a token and a group that need room."""
    pairs, group = x.shape[0] * weights.first.shape[0], weights.group
    if x.is_cpu and plan.backend != "cuda-emulated":
        run: Any = grouped.forward if not trains and _is_plain_call([x, *weights[:3]]) else grouped.grouped_forward
        room = pairs if trains and torch.compiler.is_compiling() else 0  # a graph's sizes cannot follow the count
        y, l1, nonzeros, fired, *_ = run(x, *weights[:3], plan.backend, weights.squared, trains, room)
        return y, MlpStats(l1, nonzeros, by_neuron(fired if trains else fired > 0, group), l1.new_zeros(()))
    is_planned = trains and not checked
    if not (is_planned or can_read_counts(x)):  # room for every pair would take far more memory than dense
        return dense_mlp(x, weights)
    gates = activate(x, weights)
    room = math.ceil(plan.backup_share * pairs) if is_planned else int(gates.count_nonzero())
    y, l1 = grouped_mm_mlp(x, gates, weights.up, weights.down, room)
    _, nonzeros, fired, _ = dense_stats(gates, l1, group)
    return y, MlpStats(l1, nonzeros, fired, nonzeros.sum() / (pairs * group))


def _is_plain_call(tensors: Sequence[Tensor | None]) -> bool:
    """Whether nothing traces, profiles or overrides this call, so that it need not pass through the dispatcher."""
    return not (
        torch.compiler.is_compiling()
        or any(type(tensor) not in _PLAIN_TYPES for tensor in tensors)
        or is_in_torch_dispatch_mode()
        or torch._C._are_functorch_transforms_active()
        or torch.jit.is_tracing()
        or torch.autograd._profiler_enabled()
    )
