"""A swapped MLP's weights in the kernels' layout, while its state dict looks and behaves like the stock model's."""

import copy
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils._pytree import tree_leaves, tree_map


def rows_by_neuron(weight: Tensor, transposed: bool) -> Tensor:
    """The [neurons, hidden] view. Only the parameter's strides change, so there is no second copy to go stale."""
    if not transposed:
        return weight
    rows = weight.T
    if not torch.compiler.is_compiling() and not rows.is_contiguous() and isinstance(weight, nn.Parameter):
        with torch.inference_mode(weight.is_inference()):
            weight.data = weight.data.T.contiguous().T
        return weight.T
    return rows


@functools.cache
def watch_optimizers() -> None:
    """Fused optimisers walk memory in order, so a weight's gradient and moments must have its strides."""
    register_optimizer_step_pre_hook(_align_with_weights)


def _align_with_weights(optimizer: torch.optim.Optimizer, *_: object) -> None:
    """They have others if they are older than the swap, or come from a stock model's checkpoint."""
    for weight in (weight for group in optimizer.param_groups for weight in group["params"] if _is_transposed(weight)):
        weight.grad, state = _like(weight, weight.grad), optimizer.state.get(weight, {})
        state.update({key: _like(weight, value) for key, value in state.items()})
        if _in_stock_layout not in optimizer._optimizer_state_dict_post_hooks.values():
            optimizer.register_state_dict_post_hook(_in_stock_layout)


def _in_stock_layout(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
    """So that a stock model can resume from it."""
    return tree_map(lambda value: value.contiguous() if _is_transposed(value) else value, saved)


def _is_transposed(value: object) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2 and value.layout == torch.strided and not value.is_contiguous()


def _like(weight: Tensor, value: Any) -> Any:
    is_misaligned = isinstance(value, Tensor) and value.shape == weight.shape and value.stride() != weight.stride()
    return torch.empty_like(weight, dtype=value.dtype).copy_(value) if is_misaligned else value


class _Link(NamedTuple):
    """A strided weight and a contiguous copy of it."""

    weight: Tensor
    copy: Tensor


class _Mirror(Tensor):
    """The contiguous copy, or a view of it. Each op sees the weight's current values, and each write reaches it."""

    link: _Link

    @classmethod
    def of(cls, tensor: Tensor, link: _Link) -> "_Mirror":
        with torch.inference_mode(False):
            mirror = tensor.as_subclass(cls)
        mirror.link = link
        return mirror

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        mirrors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, cls)]
        with torch._C.DisableTorchFunctionSubclass():
            # For every op but an attribute's: fused optimisers and writes to `.data` leave no trace in a weight.
            for mirror in mirrors if function.__name__ != "__get__" else ():
                mirror.link.copy.data.copy_(mirror.link.weight)
            versions = [mirror._version for mirror in mirrors]
            result = function(*args, **(kwargs or {}))
            for mirror, version in zip(mirrors, versions, strict=True):
                if mirror._version != version:
                    mirror.link.weight.copy_(mirror.link.copy)
                if type(result) is Tensor and torch._C._is_alias_of(result, mirror):  # type: ignore[attr-defined]
                    result = cls.of(result, mirror.link)
        return result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return copy.deepcopy(self.clone(), memo)


def as_stock_entry(weight: Tensor) -> Tensor:
    """For a state dict. safetensors needs it contiguous, and weight averaging needs to write through it."""
    if weight.is_contiguous():
        return weight
    with torch.inference_mode(False):  # or writes to the copy would not be counted
        link = _Link(weight, weight.contiguous())
    return _Mirror.of(link.copy, link)
