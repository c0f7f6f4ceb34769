"""A transformers model on frozen 8-bit weights, for inference on a CPU."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from sparse_llm.model.config import ModelError
from sparse_llm.model.decoding import fused_decode
from sparse_llm.model.sparse_mlp import SparseMlp
from sparse_llm.model.swap import find_mlps
from sparse_llm.ops.int8 import Int8, int8_linear, int8_mlp, quantize
from sparse_llm.sparsity.activations import build_activation, kernel_of


def _refuse(what: str, *_: object, **__: object) -> NoReturn:
    raise ModelError(f"int8 weights are for inference on a CPU, and cannot be {what}; load the model without them.")


class _Untrainable(torch.autograd.Function):
    """Makes `loss.backward()` raise an error that names the int8 weights as the cause."""

    @staticmethod
    def forward(context: Any, y: Tensor, anchor: Tensor) -> Tensor:
        context.mark_dirty(y)
        return y

    @staticmethod
    def backward(context: Any, *grads: Tensor) -> NoReturn:
        _refuse("trained")


class Int8Linear(nn.Module):
    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        self.out_features, self.in_features = weight.shape
        self.weight, self.scales = (nn.Parameter(part, requires_grad=False) for part in quantize(weight))
        self.bias = None if bias is None else nn.Parameter(bias.float().clone(), requires_grad=False)

    def matrix(self) -> Int8:
        bias = None if self.bias is None else self.bias.data
        return Int8(self.weight.data, self.scales.data, bias, self.out_features, self.in_features)

    def forward(self, x: Tensor) -> Tensor:
        y = int8_linear(x, self.matrix())
        return _Untrainable.apply(y, torch.empty(0, requires_grad=True)) if torch.is_grad_enabled() else y

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Called by `to`, `cuda`, `half` and so on. Rejects any change of device or dtype."""
        if not (probe := fn(self.scales[:0])).is_cpu or probe.dtype != torch.float32:
            _refuse(f"converted to {probe.dtype} on {probe.device}")
        return self

    def extra_repr(self) -> str:
        return f"{self.out_features}, {self.in_features}"


class Int8Embedding(Int8Linear):
    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.embedding(x, self.weight) * self.scales[x].unsqueeze(-1)


class Int8Down(Int8Linear):
    """A down projection that was transposed to [neurons, hidden] before it was quantised, for the kernels."""

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.scales) @ self.weight.float()


class Int8Mlp(SparseMlp):
    projection_types = (Int8Linear, Int8Down)

    def prepare_weights(self) -> None:
        """They are in the kernels' layout already."""

    @property
    def squared(self) -> bool:
        kernel = kernel_of(getattr(self, self.parts.activation))
        return kernel is not None and kernel.squared

    def matrices(self) -> list[Any]:
        return [name and getattr(self, name).matrix() for name in self.parts[:3]]

    def fused(self, x: Tensor) -> Tensor:
        gate, up, down = self.matrices()
        y, stats = int8_mlp(x, gate, up, down, with_stats=self.observer is not None, squared=self.squared)
        if self.observer is not None and stats is not None:
            self.observer(x, stats)
        return y


def fill_with_int8(model: Any, weights: Mapping[str, Callable[[], Tensor]], sparse: bool) -> None:
    """Loads the weights of a Llama-like model on the meta device, reading and quantising one tensor at a time."""
    shapes = {name: weight.shape for name, weight in model.named_parameters()}
    for layer in model.model.layers:  # off the meta device, with its buffers
        layer.mlp.act_fn = build_activation(model.config.hidden_act)
    # The largest first, while little else is in memory, to lower the peak.
    for key in sorted(shapes, key=lambda key: -shapes[key].numel()):
        name, _, part = key.rpartition(".")
        if len(shapes[key]) == 2:
            is_down = sparse and name.endswith("down_proj")
            kind = Int8Down if is_down else Int8Embedding if name.endswith("embed_tokens") else Int8Linear
            orient = torch.t if is_down else torch.detach
            model.set_submodule(name, kind(orient(weights[key]()), weights.get(f"{name}.bias", lambda: None)()))
        elif not isinstance(module := model.get_submodule(name), Int8Linear):  # which has taken its bias
            setattr(module, part, nn.Parameter(weights[key]().float().clone(), requires_grad=False))
    if model.config.tie_word_embeddings:
        model.lm_head = copy.copy(model.model.embed_tokens)  # the same parameters
        model.lm_head.__class__ = Int8Linear
    model.model.rotary_emb = type(model.model.rotary_emb)(model.config)
    said: set[str] = set()
    for mlp, parts in find_mlps(model).values() if sparse else ():
        Int8Mlp.swap(mlp, parts, model.config.intermediate_size, "cpu", said)
    for index, layer in enumerate(model.model.layers):
        layer.forward = partial(fused_decode, layer, index)
    model.eval()
    model.register_load_state_dict_pre_hook(_refuse_float_weights)
    model.train = partial(_stay_in_eval, model)
    model.save_pretrained = partial(_refuse, "saved")


def _refuse_float_weights(model: nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Before anything is loaded. torch would cast them to int8 without their scales."""
    for name, weight in model.named_parameters(remove_duplicate=False):
        if weight.dtype == torch.int8 and state.get(prefix + name, weight).dtype != torch.int8:
            _refuse(f"overwritten with floats, as {name} would be")


def _stay_in_eval(model: nn.Module, mode: bool = True) -> nn.Module:
    return _refuse("trained") if mode else model
