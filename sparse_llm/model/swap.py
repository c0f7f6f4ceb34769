"""Runs the MLPs of a transformers model through the kernels."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from sparse_llm.ops import AdaptiveMlp, KernelError, MlpStats, sparse_mlp
from sparse_llm.ops.dense import relu_hidden

Model = TypeVar("Model", bound=nn.Module)
_PARTS = {"gate_proj", "up_proj", "down_proj", "act_fn"}


class SparseMlp(nn.Module):
    """Takes over a Llama-style MLP's own `nn.Linear`s, so names, shapes and parameters stay as they were."""

    def __init__(self, mlp: Any, backend: str) -> None:
        super().__init__()
        self.gate_proj: nn.Linear | None = getattr(mlp, "gate_proj", None)
        self.up_proj: nn.Linear = mlp.up_proj
        self.down_proj: nn.Linear = mlp.down_proj
        self.act_fn: nn.Module = mlp.act_fn
        self.run = AdaptiveMlp(backend)
        self.observer: Callable[[Tensor, MlpStats], None] | None = None  # gets each call's input and statistics
        self.register_state_dict_post_hook(_store_down_as_usual)
        self._lay_down_by_neuron()

    def _lay_down_by_neuron(self) -> None:
        # The kernels read a row for each neuron. Only the strides change, so there is no copy to go stale.
        weight = self.down_proj.weight
        if not weight.T.is_contiguous():
            with torch.inference_mode(weight.is_inference()):
                weight.data = weight.data.T.contiguous().T

    def weights(self) -> tuple[Tensor | None, Tensor, Tensor]:
        """Gate, up and down, each [neurons, hidden]."""
        if not torch.compiler.is_compiling():
            self._lay_down_by_neuron()  # the parameter may have been replaced
        return None if self.gate_proj is None else self.gate_proj.weight, self.up_proj.weight, self.down_proj.weight.T

    def forward(self, x: Tensor) -> Tensor:
        stats: MlpStats | None
        if torch.is_grad_enabled():
            # By this input alone: activation checkpointing repeats the call, which must then take the same path.
            y, stats = sparse_mlp(x, *self.weights(), self.run.backend)
        else:
            y, stats = self.run(x, *self.weights(), with_stats=self.observer is not None)
        if self.observer is not None and stats is not None:
            self.observer(x, stats)
        return y


def _store_down_as_usual(module: nn.Module, state: dict[str, Tensor], prefix: str, metadata: object) -> None:
    key = f"{prefix}down_proj.weight"
    if not isinstance(state[key], nn.Parameter):  # keep_vars asks for the parameter itself
        state[key] = state[key].contiguous()


def _obstacle(mlp: Any) -> str | None:
    """Why the kernels cannot stand in for this module."""
    if type(mlp) is SparseMlp:
        return None
    parts = dict(mlp.named_children())
    if type(parts.get("act_fn")) is not nn.ReLU:
        return f"its activation is {type(parts.get('act_fn')).__name__}, and the kernels skip only ReLU's zeros"
    if not parts.keys() <= _PARTS:
        return f"it has parts that the kernels lack: {', '.join(sorted(parts.keys() - _PARTS))}"
    for name in sorted(parts.keys() - {"act_fn"}):
        if type(parts[name]) is not nn.Linear or parts[name].bias is not None:
            return f"its {name} is not a plain nn.Linear without bias"
    if any(weight.is_meta for weight in mlp.parameters()):
        return "its weights are not loaded"
    # Some architectures have these parts and scale or clip between them.
    x = torch.randn(2, mlp.up_proj.in_features, generator=torch.Generator().manual_seed(0)).to(mlp.up_proj.weight)[None]
    with torch.no_grad():
        hidden = relu_hidden(x, mlp.gate_proj.weight if "gate_proj" in parts else None, mlp.up_proj.weight)
        if not torch.allclose(mlp(x), mlp.down_proj(hidden), equal_nan=True):
            return "it does not compute down(relu(gate(x)) * up(x))"
    return None


def use_kernels(model: Model, backend: str = "auto") -> Model:
    """Swaps a Llama-style model's ReLU MLPs in place. If it cannot, raises `KernelError` and changes nothing."""
    mlps: dict[str, Any] = {
        name: mlp for name, mlp in model.named_modules() if hasattr(mlp, "up_proj") and hasattr(mlp, "down_proj")
    }
    refusal = f"{type(model).__name__} cannot use the sparse kernels"
    if not mlps:
        raise KernelError(f"{refusal}: it has no Llama-style MLP, with up_proj and down_proj")
    for name, mlp in mlps.items():
        if obstacle := _obstacle(mlp):
            raise KernelError(f"{refusal} for {name}: {obstacle}")
    AdaptiveMlp.check_backend(backend, next(iter(mlps.values())).up_proj.weight)
    for name, mlp in mlps.items():
        model.set_submodule(name, SparseMlp(mlp, backend).train(mlp.training))
    return model


def with_kernels(model: Model, backend: str) -> Model:
    """`use_kernels`, except that a model which cannot be sparse stays as it is unless kernels were named outright."""
    try:
        return use_kernels(model, backend)
    except KernelError as error:
        if backend not in ("auto", "dense"):
            raise
        if backend == "auto":
            logging.getLogger(__name__).warning("%s. It runs dense.", error)
        return model


def sparse_mlps(model: nn.Module) -> list[SparseMlp]:
    """The swapped MLPs, first layer first."""
    return [module for module in model.modules() if isinstance(module, SparseMlp)]
