"""A swapped MLP's weights in the kernels' layout, while its state dict looks and behaves like the stock model's."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves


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


class _Link:
    """A strided weight and a contiguous copy of it."""

    def __init__(self, weight: Tensor) -> None:
        with torch.inference_mode(False):  # or writes to the copy would not be counted
            self.weight, self.copy = weight, weight.contiguous()
        self._seen = self._version()

    def _version(self) -> int:
        return 0 if self.weight.is_inference() else self.weight._version

    def pull(self) -> None:
        if self._version() != self._seen:
            self.copy.copy_(self.weight)
            self._seen = self._version()

    def push(self) -> None:
        self.weight.copy_(self.copy)
        self._seen = self._version()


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
            for mirror in mirrors:
                mirror.link.pull()
            versions = [mirror._version for mirror in mirrors]
            result = function(*args, **(kwargs or {}))
            for mirror, version in zip(mirrors, versions, strict=True):
                if mirror._version != version:
                    mirror.link.push()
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
    link = _Link(weight)
    return _Mirror.of(link.copy, link)
