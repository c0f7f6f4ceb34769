"""`use_kernels`: finds the MLPs of a transformers model, and runs them through the kernels."""

import copy
import logging
import math
from typing import Any, TypeVar

import torch
from torch import nn
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from sparse_llm.model.mlp import Mlp
from sparse_llm.ops import AdaptiveMlp, KernelError
from sparse_llm.sparsity.activations import gives_zeros, kernel_of
from sparse_llm.swap.edited import EditedForCausalLM, TrainerMlp, why_not_kernels
from sparse_llm.swap.l1_loss import add_l1_to_loss, watch_padding
from sparse_llm.swap.sparse_mlp import SparseMlp, sparse_mlps
from sparse_llm.swap.stand_ins import Parts, trace

Model = TypeVar("Model", bound=nn.Module)

# The names of the gate, up and down projections in each family. A model's are the first that it has, since a language
# model may hold a vision tower or an adapter with other ones.
_PROJECTIONS = (
    [("gate_proj", "up_proj", "down_proj"), (None, "up_proj", "down_proj")],  # Llama; Arcee and Nemotron
    [("wi_0", "wi_1", "wo"), (None, "wi", "wo")],  # T5
    [(None, "c_fc", "c_proj")],  # GPT-2
    [(None, "fc1", "fc2")],  # OPT
)
_ACTIVATIONS = ("act_fn", "act", "activation_fn")


def use_kernels(model: Model, backend: str = "auto", *, l1: float = 0.0) -> Model:
    """Swaps a model's ReLU or squared-ReLU MLPs in place. If it cannot, raises `KernelError` and changes nothing.

    With `l1`, in the units of `sparsity.l1`, the model's `.loss` includes the L1 term while it is in training mode.
    """
    if isinstance(l1, bool) or not isinstance(l1, int | float) or not 0 <= l1 < math.inf:
        raise ValueError(f"l1={l1!r} is not a number of 0 or more; the paper uses 2e-5")
    base: Any = model
    base = base.get_base_model() if hasattr(base, "get_base_model") else base  # under PEFT
    if l1 and not isinstance(base, PreTrainedModel):
        raise KernelError(f"l1 needs a transformers model; for a {type(base).__name__}, add the `.l1` of layer_stats")
    if isinstance(base, EditedForCausalLM):
        _swap_edited(base, backend, l1)
        return model
    refusal, swaps = f"{type(model).__name__} cannot use the sparse kernels", []
    for name, (module, parts) in find_mlps(model).items():
        try:
            swaps.append((module, *_checked(module, parts, backend)))
        except KernelError as obstacle:
            raise KernelError(f"{refusal} for {name}: {obstacle}") from obstacle.__cause__
    if not swaps:
        names = "; ".join(" and ".join(family[-1][1:]) for family in _PROJECTIONS)
        raise KernelError(f"{refusal}: it has no MLP with projections of a name that we know ({names})")
    AdaptiveMlp.check_backend(backend, getattr(swaps[0][0], swaps[0][1].up).weight)
    is_new, said = not sparse_mlps(model), set[str]()
    for module, parts, neurons in swaps:
        SparseMlp.swap(module, parts, neurons, backend, said)
    if is_new:
        watch_padding(model)
    add_l1_to_loss(base, l1)
    return model


def _swap_edited(model: EditedForCausalLM, backend: str, l1: float) -> None:
    if l1:
        raise KernelError("l1 is for transformers' own models; train an edited one further with train.init_from")
    mlps: list[Any] = [module for module in model.modules() if isinstance(module, Mlp)]
    obstacles = [
        mlp.obstacle if isinstance(mlp, TrainerMlp) else why_not_kernels(copy.deepcopy(mlp).float()) for mlp in mlps
    ]
    for mlp, obstacle in zip(mlps, obstacles, strict=True):
        _check_activation(mlp.activation, len(mlp.up), backend)
        if obstacle and backend not in ("auto", "dense"):
            raise KernelError(f"The edited model cannot use the sparse kernels: {obstacle}")
        AdaptiveMlp.check_backend(backend, mlp.up)
    said = set[str]()
    for mlp, obstacle in zip(mlps, obstacles, strict=True):
        mlp.obstacle = obstacle
        TrainerMlp.swap(mlp, Parts("gate", "up", "down", "activation"), len(mlp.up), backend, said)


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


def find_mlps(model: nn.Module) -> dict[str, tuple[Any, Parts]]:
    """Each module that holds an MLP's parts, by its name."""
    for family in _PROJECTIONS:
        found: dict[str, tuple[Any, Parts]] = {}
        for name, module in model.named_modules():
            for gate, up, down in family:
                if all(hasattr(module, part) for part in (gate or up, up, down)):
                    activation = next((part for part in _ACTIVATIONS if hasattr(module, part)), _ACTIVATIONS[0])
                    found.setdefault(name, (module, Parts(gate, up, down, activation)))
        if found:
            return found
    return {}


def _checked(module: Any, parts: Parts, backend: str) -> tuple[Parts, int]:
    """The parts and the number of neurons. Hooks and adapters are no obstacle, since they may come and go."""
    for name in parts.projections:
        weight = getattr(getattr(module, name), "weight", None)
        if not isinstance(weight, torch.Tensor) or weight.ndim != 2 or not weight.is_floating_point():
            raise KernelError(f"its {name} is not a plain nn.Linear")
        if weight.is_meta:
            raise KernelError("its weights are not loaded")
    if isinstance(module, SparseMlp):
        _check_activation(getattr(module, parts.activation), module.neurons, backend)
        return module.parts, module.neurons
    up = getattr(module, parts.up)
    weight = up.weight.T if isinstance(getattr(up, "base_layer", up), Conv1D) else up.weight
    _check_activation(getattr(module, parts.activation, None), len(weight), backend)
    if parts.gate and getattr(up, "bias", None) is not None:
        raise KernelError(f"in a gated MLP, the kernels take only an {parts.up} without bias")
    formula = "down(act(gate(x)) * up(x))" if parts.gate else "down(act(up(x)))"
    if "forward" in vars(module) and not hasattr(module, "_hf_hook"):
        raise KernelError(f"it does not compute {formula} by its class's forward, which has been replaced")
    try:
        return trace(module, parts, weight.new_zeros(1, 2, weight.shape[1])), len(weight)
    except Exception as error:  # whatever its forward does with a stand-in
        raise KernelError(f"it does not compute {formula}") from error


def _check_activation(activation: Any, neurons: int, backend: str) -> None:
    """One with zeros and no kernel runs dense, and still gives its statistics."""
    if isinstance(activation, nn.Module) and (
        kernel_of(activation) or (backend in ("auto", "dense") and gives_zeros(activation, neurons))
    ):
        return
    raise KernelError(f"its activation is {type(activation).__name__}, and the kernels are for ReLU and squared ReLU")
