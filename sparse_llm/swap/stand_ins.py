"""Runs a module's own `forward` with stand-ins for its MLP's parts, so that one kernel call replaces them all.

The projections and the activation compute nothing. They pass on a `_Hidden`, which records the formula, and the down
projection runs the kernels if it is the expected one. Any other op on a `_Hidden` raises, since it is no tensor. So the
module may do what it likes around its MLP, as OPT's decoder layer does, and nothing unknown inside it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Parts(NamedTuple):
    """The attribute names of an MLP's parts."""

    gate: str | None
    up: str
    down: str
    activation: str
    dropouts: tuple[str, ...] = ()  # of the hidden activations

    @property
    def first(self) -> str:
        return self.gate or self.up

    @property
    def projections(self) -> tuple[str, ...]:
        return (self.up, self.down) if self.gate is None else (self.gate, self.up, self.down)


class _Hidden:
    def __init__(self, x: Tensor, formula: str, dtype: torch.dtype) -> None:
        self.x, self.formula, self.dtype = x, formula, dtype

    def __mul__(self, other: "_Hidden") -> "_Hidden":
        if other.x is not self.x:
            raise TypeError("the gate and the up projection have different inputs")
        return _Hidden(self.x, " * ".join(sorted([self.formula, other.formula])), self.dtype)


class StandIn:
    """T5 looks at its down projection's `weight`."""

    def __init__(self, call: Callable[[Any], Any], weight: Tensor) -> None:
        self.call, self.weight = call, weight

    def __call__(self, value: Any) -> Any:
        return self.call(value)


class _Owner:
    """The module, with some attributes replaced. The module itself is untouched, so its parts can still be called."""

    forward = None  # transformers' layers look here to see that an outer `forward` does their checkpointing

    def __init__(self, module: nn.Module, replaced: dict[str, Any]) -> None:
        self._module, self._replaced = module, replaced

    def __getattr__(self, name: str) -> Any:
        return self._replaced[name] if name in self._replaced else getattr(self._module, name)


class _OwnerForSuper(_Owner):
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._module)


def call_with(forward: Any, module: nn.Module, replaced: dict[str, Any], args: Any, kwargs: Any) -> Any:
    owner = _Owner if torch.compiler.is_compiling() else _OwnerForSuper  # Dynamo cannot follow the second
    return forward(owner(module, replaced), *args, **kwargs)


def fused_stand_ins(module: nn.Module, parts: Parts, fused: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """With these, `fused(x)` gives the down projection's output."""
    weight, expected = getattr(module, parts.down).weight, "act(up)" if parts.gate is None else "act(gate) * up"

    def down(hidden: _Hidden) -> Tensor:
        if hidden.formula != expected:
            raise TypeError(f"its down projection gets {hidden.formula}")
        return fused(hidden.x)

    replaced: dict[str, Any] = {name: lambda hidden: hidden for name in parts.dropouts}
    if parts.gate is not None:
        replaced[parts.gate] = lambda x: _Hidden(x, "gate", weight.dtype)
    replaced[parts.up] = lambda x: _Hidden(x, "up", weight.dtype)
    replaced[parts.activation] = lambda hidden: _Hidden(hidden.x, f"act({hidden.formula})", hidden.dtype)
    replaced[parts.down] = StandIn(down, weight)
    return replaced


def trace(module: nn.Module, parts: Parts, x: Tensor) -> Parts:
    """Runs the module once. Raises unless it computes the formula, and returns `parts` with its inner dropouts."""
    inputs: list[Tensor] = []
    inner: list[str] = []

    def fused(x: Tensor) -> Tensor:
        inputs.append(x)
        return torch.zeros_like(x)

    def watching(name: str) -> Callable[[Any], Any]:
        def dropout(value: Any) -> Any:
            inner.extend([name] if isinstance(value, _Hidden) else [])
            return value

        return dropout

    dropouts = {name: watching(name) for name, part in module.named_children() if type(part) is nn.Dropout}
    with torch.no_grad():
        replaced = fused_stand_ins(module, parts, fused) | dropouts | {"training": False}
        call_with(type(module).forward, module, replaced, (x,), {})
    if len(inputs) != 1:
        raise TypeError(f"it calls {parts.down} {len(inputs)} times")
    return parts._replace(dropouts=tuple(inner))
