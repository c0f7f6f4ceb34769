"""An optimiser of the user's own, whose state is whatever its `state_dict` holds."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from sparse_llm.errors import RunError


class RegisteredOptimizer:
    def __init__(self, model: nn.Module, factory: Callable[..., Any]) -> None:
        self._inner, self._device = factory(list(model.named_parameters())), next(model.parameters()).device
        if not isinstance(self._inner, torch.optim.Optimizer):
            raise RunError(
                f"The optimiser's factory returned a {type(self._inner).__name__}; return a torch optimiser."
            )
        held = {weight for group in self._inner.param_groups for weight in group["params"]}
        for name, weight in model.named_parameters():
            if weight.requires_grad and weight not in held:
                raise RunError(f"The optimiser would never update {name}; give it every weight, or freeze that one.")

    def step(self, lr: float) -> None:
        for group in self._inner.param_groups:
            group["lr"] = lr
        self._inner.step()

    def state(self) -> tuple[dict[str, Tensor], Any]:
        """Its tensors by name, and the rest as JSON."""
        leaves, layout = pytree.tree_flatten(self._inner.state_dict())
        tensors = {f"optimizer.{index}": leaf.detach() for index, leaf in enumerate(leaves) if isinstance(leaf, Tensor)}
        return tensors, {"layout": pytree.treespec_dumps(layout), "leaves": list(map(_described, leaves))}

    def restore(self, saved: Any, load: Callable[[dict[str, Tensor]], None]) -> None:
        """`load` fills tensors by name."""
        leaves = [self._empty(*leaf) if isinstance(leaf, list) else leaf for leaf in saved["leaves"]]
        load({f"optimizer.{index}": leaf for index, leaf in enumerate(leaves) if isinstance(leaf, Tensor)})
        state = pytree.tree_unflatten(leaves, pytree.treespec_loads(saved["layout"]))
        self._inner.load_state_dict(state)
        # torch casts every tensor to its weight's dtype, which would change a moment that is kept in bf16.
        for index, weight in enumerate(weight for group in self._inner.param_groups for weight in group["params"]):
            if own := state.get("state", {}).get(index):
                self._inner.state[weight].update(own)

    def _empty(self, shape: list[int], dtype: str, is_cpu: bool) -> Tensor:
        return torch.empty(shape, dtype=getattr(torch, dtype), device="cpu" if is_cpu else self._device)


def _described(leaf: object) -> object:
    if isinstance(leaf, Tensor):
        return [list(leaf.shape), str(leaf.dtype).removeprefix("torch."), leaf.is_cpu]
    if not isinstance(leaf, int | float | str | None):
        raise RunError(f"The optimiser's state has a {type(leaf).__name__}; keep to tensors, numbers and text.")
    return leaf
