"""Builds a Llama-like transformers model from the quantised modules."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sparse_llm.ops.quantized import quantize_matrix, quantize_rows
from sparse_llm.swap.gate_groups import group_of
from sparse_llm.swap.quantized.decoding import fused_decode, short_forward
from sparse_llm.swap.quantized.quantized_modules import (
    Frozen,
    NeuronRows,
    QuantizedEmbedding,
    QuantizedLinear,
    QuantizedMlp,
    SharedGate,
    refuse,
)
from sparse_llm.swap.swap import find_mlps

Readers = Mapping[str, Callable[[], Tensor]]
BITS = {"int8": 8, "int4": 4}


def fill_quantized(model: Any, weights: Readers, kind: str, sparse: bool) -> None:
    """Loads the weights of a model on the meta device, reading and quantising one tensor at a time."""
    shapes = {name: weight.shape for name, weight in model.named_parameters()}
    mlps = find_mlps(model) if sparse else {}
    by_neuron = {f"{name}.{part}" for name, (_, parts) in mlps.items() for part in parts.projections[1:]}
    # The largest first, while little else is in memory, to lower the peak.
    for key in sorted(shapes, key=lambda key: -shapes[key].numel()):
        name, _, part = key.rpartition(".")
        if len(shapes[key]) == 2:
            model.set_submodule(name, _quantized(name, weights, _bits_of(name, kind, model.config), name in by_neuron))
        elif not isinstance(module := model.get_submodule(name), Frozen):  # which has taken its bias
            setattr(module, part, nn.Parameter(weights[key]().float().clone(), requires_grad=False))
    if model.config.tie_word_embeddings:
        model.lm_head = QuantizedLinear(model.model.embed_tokens.matrix())
    said: set[str] = set()
    for name, (mlp, parts) in mlps.items():
        model.set_submodule(name, QuantizedMlp(mlp, parts, said))
    # The layers keep their class, by which transformers finds the hidden states that it returns.
    for index, layer in enumerate(model.model.layers):
        layer.forward = partial(fused_decode, layer, index)
    if not getattr(model.config, "sliding_window", None):  # which needs its mask
        model.model.forward = partial(short_forward, model.model)
    model.eval()
    model.register_load_state_dict_pre_hook(_refuse_float_weights)
    model.train = partial(_stay_in_eval, model)
    model.save_pretrained = partial(refuse, "saved")


def _bits_of(name: str, kind: str, config: Any) -> int:
    if name.endswith(("k_proj", "v_proj")) and config.num_key_value_heads < config.num_attention_heads:
        return 8  # they are small, and each of their errors reaches several heads
    return max(BITS[kind], 6) if name.endswith(("embed_tokens", "lm_head")) else BITS[kind]


def _quantized(name: str, weights: Readers, bits: int, by_neuron: bool) -> Frozen:
    read, read_bias = weights[f"{name}.weight"], weights.get(f"{name}.bias")
    if by_neuron:
        is_down = name.endswith("down_proj")
        return NeuronRows(quantize_rows(read().T if is_down else read()), is_down)
    if name.endswith("gate_proj") and not read_bias and (group := group_of(read())) > 1:
        # In 8 bits, since it is small and each of its errors reaches a whole group.
        return SharedGate(quantize_matrix(lambda: read()[::group], 8), group)
    matrix = quantize_matrix(read, bits)
    matrix = matrix._replace(bias=read_bias().float().clone()) if read_bias else matrix
    return QuantizedEmbedding(matrix) if name.endswith("embed_tokens") else QuantizedLinear(matrix)


def _refuse_float_weights(model: nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Before anything is loaded. torch would cast them to integers without their scales."""
    for name, weight in model.named_parameters(remove_duplicate=False):
        if weight.dtype == torch.int8 and state.get(prefix + name, weight).dtype != torch.int8:
            refuse(f"overwritten with floats, as {name} would be")


def _stay_in_eval(model: nn.Module, mode: bool = True) -> nn.Module:
    return refuse("trained") if mode else model
