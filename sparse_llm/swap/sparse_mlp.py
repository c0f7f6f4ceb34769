"""What `use_kernels` mixes into the class of each module that holds an MLP's parts."""

import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.nn.modules import module as torch_module
from transformers.pytorch_utils import Conv1D

from sparse_llm.ops import AdaptiveMlp, MlpStats
from sparse_llm.ops.dense import Weights, dense_mlp, dense_stats
from sparse_llm.ops.mlp import can_read_counts, probed_mlp
from sparse_llm.sparsity.activations import kernel_of
from sparse_llm.swap.gate_groups import GateGroups
from sparse_llm.swap.stand_ins import Parts, StandIn, call_with, fused_stand_ins
from sparse_llm.swap.weight_layout import as_stock_entry, rows_by_neuron, watch_optimizers

# Up to this many tokens, as in decoding, a dense layer keeps its input and computes its statistics only on request.
_LAZY_TOKENS = 64
_PLAIN_TENSORS = (nn.Parameter, Tensor, FakeTensor)  # not quantised or sharded; tracers use the last


class LastPass:
    """What one MLP saw in the last forward pass. A copy of the model starts without it."""

    def __init__(self) -> None:
        self.stats: MlpStats | Callable[[], tuple[Tensor, MlpStats]] | None = None  # with `l1` per token
        self.mask: Tensor | None = None  # [rows, tokens]: not padding
        self.is_decoder = True
        self.lost_gradient = False

    def __reduce__(self) -> Any:
        return LastPass, ()


class SparseMlp(nn.Module):
    """The module keeps its name, parts, parameters and hooks, and runs its own `forward`."""

    projection_types: ClassVar[tuple[type, ...]] = (nn.Linear, Conv1D)  # GPT-2's Conv1D is a transposed nn.Linear
    stock_class: ClassVar[Any]

    parts: Parts
    neurons: int
    run: AdaptiveMlp
    last: LastPass
    observer: Callable[[Tensor, MlpStats], None] | None  # gets each call's input, or if plain its h, and statistics
    said: set[str]  # shared by a model's MLPs, so that each reason for the plain path is given once
    groups = GateGroups()

    @classmethod
    def swap(cls, module: Any, parts: Parts, neurons: int, backend: str, said: set[str]) -> None:
        if not isinstance(module, SparseMlp):
            module.__class__ = _mixed_into(cls, type(module))  # type: ignore[arg-type]
            module.last, module.observer = LastPass(), None
        module.parts, module.neurons, module.run, module.said = parts, neurons, AdaptiveMlp(backend), said
        if hasattr(module, "_hf_hook"):  # accelerate has wrapped the stock method
            module._old_forward = SparseMlp.forward.__get__(module)
        if module.why_plain(training=False) is None:
            module.weights()  # now, before an optimiser or DDP copies their layout

    def weights(self) -> Weights:
        gate, up, down = (name and self._modules[name] for name in self.parts[:3])
        first, kernel = gate or up, kernel_of(getattr(self, self.parts.activation))
        assert isinstance(first, nn.Module) and kernel is not None
        matrices = (_rows(gate, Conv1D) if gate else None, _rows(up, Conv1D), _rows(down, nn.Linear))
        return Weights(*matrices, kernel.squared, first.bias)  # type: ignore[arg-type]

    def shared_weights(self, x: Tensor) -> Weights:
        """With one row of the gate for each group of equal ones. Not for training, where each has its own gradient."""
        weights = self.weights()
        if type(gate := weights.gate) is not nn.Parameter or weights.bias is not None or not can_read_counts(x):
            return weights
        if (groups := self.groups.now(gate)) is not self.groups:
            self.groups = groups
        return weights if groups.size == 1 else weights._replace(gate=gate[:: groups.size])

    def why_plain(self, training: bool) -> str | None:
        """Why the kernels cannot stand in for the parts as they are now."""
        parts, modules = self.parts, self._modules
        if reason := self._hooked((*parts.projections, parts.activation, *parts.dropouts)):
            return reason
        projections: list[Any] = [modules[name] for name in parts.projections]
        for name, part in zip(parts.projections, projections, strict=True):
            if type(part) not in self.projection_types:
                return f"its {name} is a {type(part).__module__}.{type(part).__name__}"
            if type(part.weight) not in _PLAIN_TENSORS or part.weight.dtype != projections[0].weight.dtype:
                return f"the weight of its {name} is of another type"
        if parts.gate is not None and projections[1].bias is not None:
            return f"its {parts.up} has a bias"
        if kernel_of(activation := getattr(self, parts.activation)) is None:
            return f"no kernel computes its activation, {type(activation).__name__}"
        for dropout in (getattr(self, name) for name in parts.dropouts):
            if type(dropout) is not nn.Dropout or (training and dropout.training and dropout.p > 0):
                return "it has dropout between its projections"
        return None

    def _hooked(self, names: Iterable[str]) -> str | None:
        if torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
            return "a hook is registered for all modules"
        for name in names:
            if _has_hooks(self._modules[name]):
                return f"its {name} has a hook"
        return None

    def runs_plain(self) -> bool:
        if (reason := self.why_plain(training=True)) is None:
            return False
        if not torch.compiler.is_compiling() and reason not in self.said and self.run.backend != "dense":
            self.said.add(reason)
            logging.getLogger(__name__).warning("%s runs dense, since %s.", type(self).__name__, reason)
        return True

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self.runs_plain():
            replaced = {self.parts.down: StandIn(self._plain_down, getattr(self, self.parts.down).weight)}
        else:
            replaced = fused_stand_ins(self, self.parts, self.fused)
        return call_with(self.stock_class.forward, self, replaced, args, kwargs)

    def fused(self, x: Tensor) -> Tensor:
        weights = self.weights() if torch.is_grad_enabled() else self.shared_weights(x)
        stats: MlpStats | None
        if torch.is_grad_enabled():
            # By this input alone: activation checkpointing repeats the call, which must then take the same path.
            y, stats = probed_mlp(x, weights, self.run.backend)
        else:
            y, stats = self.run(x, weights, self.observer is not None or x.shape[:-1].numel() > _LAZY_TOKENS)
        if stats is None:
            self.last.stats = functools.partial(dense_mlp, x, weights)
        else:
            self._record(x, stats)
        bias = getattr(self, self.parts.down).bias
        return y if bias is None else y + bias.to(y.dtype)

    def _plain_down(self, hidden: Tensor) -> Tensor:
        wide = torch.promote_types(hidden.dtype, torch.float32)
        self._record(hidden, dense_stats(hidden, torch.linalg.vector_norm(hidden, 1, -1, dtype=wide).flatten()))
        return getattr(self, self.parts.down)(hidden)

    def _record(self, x: Tensor, stats: MlpStats) -> None:
        if self.observer is not None:
            self.observer(x, stats)
        if torch.compiler.is_compiling():
            self.last.stats = stats
        elif torch._C._current_graph_task_id() == -1:  # not a repeat in the backward pass
            # Reentrant checkpointing runs the pass inside an autograd.Function, where both kinds of gradient are off.
            is_reentrant = not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
            self.last.stats, self.last.lost_gradient = stats, is_reentrant

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        for name, _ in self.named_parameters():
            key = kwargs.get("prefix", "") + name
            if type(state.get(key)) is Tensor:  # keep_vars gives the parameter itself
                state[key] = as_stock_entry(state[key])
        return state


@functools.cache
def _mixed_into(mixin: type, stock: type) -> Any:
    """Under the stock class's name, by which transformers and FSDP find a model's layers."""
    watch_optimizers()
    return type(stock.__name__, (mixin, stock), {"stock_class": stock, "__reduce_ex__": _reduce})


def _reduce(module: nn.Module, protocol: Any) -> Any:
    return _unpickle, type(module).__bases__, module.__getstate__()


def _unpickle(mixin: type, stock: type) -> Any:
    return object.__new__(_mixed_into(mixin, stock))


def _rows(part: Any, transposed_in: type) -> Tensor:
    return rows_by_neuron(part.weight, type(part) is transposed_in)


def _has_hooks(part: Any) -> bool:
    # accelerate replaces `forward` to move inputs between GPUs, which the owner's own hook has done already.
    is_replaced = "forward" in part.__dict__ and getattr(part.__dict__.get("_hf_hook"), "offload", True)
    hooks = part._forward_hooks or part._forward_pre_hooks or part._backward_hooks or part._backward_pre_hooks
    return bool(hooks or is_replaced)


def sparse_mlps(model: nn.Module) -> list[SparseMlp]:
    """The swapped MLPs, first layer first."""
    return [module for module in model.modules() if isinstance(module, SparseMlp)]
