"""The short way through a stock decoder layer with int8 weights, for the one new token of one text."""

from typing import Any

import torch
from torch import Tensor
from transformers.cache_utils import DynamicLayer

from sparse_llm.ops.int8 import Attention, int8_attend

_SPARE_TOKENS = 128


def decode_in_one_call(layer: Any, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Stands in for the layer's `forward`, to which it leaves batches, masks and other kinds of cache."""
    attention = layer.self_attn
    cached = getattr(kwargs.get("cache", kwargs.get("past_key_values")), "layers", ())
    past = cached[attention.layer_idx] if attention.layer_idx < len(cached) else None
    plain = not args and kwargs.get("attention_mask") is None and hidden_states.shape[:2] == (1, 1)
    wanted = (torch.float32, 1, attention.k_proj.out_features // attention.head_dim, attention.head_dim)
    if not plain or type(past) is not DynamicLayer or not past.get_seq_length() or _layout(past.keys) != wanted:
        return type(layer).forward(layer, hidden_states, *args, **kwargs)
    length, (cos, sin) = past.get_seq_length(), kwargs["position_embeddings"]
    keys, values = _with_room(past, length)
    q_norm, k_norm = (
        (attention.q_norm.weight, attention.k_norm.weight) if hasattr(attention, "q_norm") else (None, None)
    )
    parts = Attention(
        *(attention.q_proj.matrix(), attention.k_proj.matrix(), attention.v_proj.matrix(), attention.o_proj.matrix()),
        *(layer.input_layernorm.weight, q_norm, k_norm, layer.post_attention_layernorm.weight),
        *(cos.contiguous(), sin.contiguous(), keys, values),
        *(length, keys.shape[2], attention.head_dim),
    )
    x, normed = int8_attend(hidden_states, parts, layer.input_layernorm.variance_epsilon)
    past.keys, past.values = keys.narrow(2, 0, length + 1), values.narrow(2, 0, length + 1)
    return x.add_(layer.mlp(normed))


def _layout(keys: Any) -> tuple[object, ...]:
    return keys.dtype, *keys.shape[:2], keys.shape[3]


def _with_room(past: Any, length: int) -> tuple[Tensor, Tensor]:
    """The cache's keys and values with places to spare: transformers would copy all of them for each new token."""
    held = (past.keys, past.values)
    roomy: Any = getattr(past, "roomy", held)
    if roomy[0].shape[2] <= length or any(a.data_ptr() != b.data_ptr() for a, b in zip(roomy, held, strict=True)):
        spare = (0, 0, 0, max(_SPARE_TOKENS, length // 8))
        roomy = past.roomy = tuple(torch.nn.functional.pad(part.detach(), spare).contiguous() for part in held)
    return roomy
