"""The table of MLP activations. Looking up a built-in one does not import torch."""

import json
import pkgutil
from typing import TYPE_CHECKING, Any, NamedTuple

from sparse_llm.errors import ConfigError
from sparse_llm.plugins import import_plugins

if TYPE_CHECKING:
    from torch import nn


class Kernel(NamedTuple):
    """What the fused kernels are told to compute."""

    squared: bool


class Activation(NamedTuple):
    module: "str | type[nn.Module]"  # a class, or its import path
    kernel: Kernel | None = None  # without one, the layer runs dense
    has_zeros: bool | None = None  # None is found out by running it

    def module_class(self) -> "type[nn.Module]":
        return pkgutil.resolve_name(self.module) if isinstance(self.module, str) else self.module


# By the name that `model.activation` takes.
ACTIVATIONS = {
    "relu": Activation("torch.nn:ReLU", Kernel(squared=False), has_zeros=True),
    "relu2": Activation("transformers.activations:ReLUSquaredActivation", Kernel(squared=True), has_zeros=True),
    "silu": Activation("transformers.activations:SiLUActivation", has_zeros=False),
}
_registered: set[str] = set()


def register_activation(name: str, module_class: "type[nn.Module]") -> None:
    """Makes `model.activation=NAME` valid, and lets transformers open a model with that `hidden_act`."""
    from torch import nn
    from transformers.activations import ACT2FN

    if not isinstance(name, str) or not (isinstance(module_class, type) and issubclass(module_class, nn.Module)):
        raise ConfigError("register_activation takes a name and a subclass of torch.nn.Module, not an instance.")
    if name not in _registered and (name in ACTIVATIONS or name in ACT2FN):
        raise ConfigError(f"The activation {name} is built in, and other models rely on it; choose another name.")
    _registered.add(name)
    ACTIVATIONS[name] = Activation(module_class)
    ACT2FN[name] = module_class


def is_registered(name: str) -> bool:
    return name in _registered


def hidden_act(name: str, arguments: dict[str, Any] | None) -> str:
    """As an export names it, such as `top_k{"k": 7}`. So transformers can never build it with other arguments."""
    return name + json.dumps(arguments, sort_keys=True) if arguments else name


def split_hidden_act(full_name: str) -> tuple[str, dict[str, Any] | None]:
    name, brace, rest = full_name.partition("{")
    return name, json.loads(brace + rest) if brace else None


def find_activation(name: str) -> Activation:
    """Its row of the table, by name or `hidden_act`. Any other that transformers names gets one without a kernel."""
    import_plugins()
    name = name.partition("{")[0]
    if name in ACTIVATIONS:
        return ACTIVATIONS[name]
    from transformers.activations import ACT2FN

    if name not in ACT2FN:
        raise ConfigError(
            f"The activation {name!r} is not registered; use {', '.join(ACTIVATIONS)} or another that transformers "
            f"names, or add the module that registers it to SPARSE_LLM_PLUGINS."
        )
    return Activation(type(ACT2FN[name]))


def declare_to_transformers(full_name: str) -> None:
    """So that a stock class can be built with it."""
    from transformers.activations import ACT2FN

    (name, arguments), row = split_hidden_act(full_name), find_activation(full_name)
    if arguments and row.has_zeros is not None:
        raise ConfigError(f"model.activation_args has no effect on {name}; use model.activation_args=null.")
    if arguments or name not in ACT2FN:
        ACT2FN[full_name] = (row.module_class(), arguments or {})


def build_activation(name: str) -> "nn.Module":
    """On the CPU and in fp32. Its parameters and buffers, if it has any, are the same every time."""
    import torch
    from transformers.activations import ACT2FN

    from sparse_llm.seeding import seeded

    declare_to_transformers(name)
    with torch.device("cpu"), seeded(0):
        try:
            return ACT2FN[name].float()
        except TypeError as error:
            raise ConfigError(
                f"The activation {name} cannot be built ({error}); give its keywords in model.activation_args."
            ) from error


def kernel_of(module: "nn.Module") -> Kernel | None:
    """By the exact class, since a subclass may compute something else."""
    if not _kernels:
        _kernels.update({row.module_class(): row.kernel for row in ACTIVATIONS.values() if row.kernel})
    return _kernels.get(type(module))


_kernels: dict[type, Kernel] = {}


def has_zeros(name: str, neurons: int) -> bool:
    known = find_activation(name).has_zeros
    return gives_zeros(build_activation(name), neurons) if known is None else known


def gives_zeros(module: "nn.Module", neurons: int) -> bool:
    """Whether it is zero on a range of inputs. Smooth activations underflow to zero only far beyond this one."""
    import torch

    like = next(module.parameters(), next(module.buffers(), torch.empty(0)))
    with torch.no_grad():
        scores = torch.linspace(-3, 3, 4 * neurons).view(neurons, 4).T.contiguous()[None].to(like.device, like.dtype)
        return int((module(scores) == 0).sum()) > 1
