"""The short way through a stock decoder layer with int8 weights, for the one new token of one text."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from transformers.cache_utils import DynamicLayer

from sparse_llm.ops.int8 import Decoder, lasting_empty

_SPARE_TOKENS = 256  # they take no memory until they are written


class _Text:
    """One layer's state while it writes one text. transformers would copy its whole cache for each new token."""

    def __init__(self, layer: Any, past: Any) -> None:
        attention, length = layer.self_attn, past.get_seq_length()
        room = length + max(_SPARE_TOKENS, length // 2)
        keys, values = lasting_empty((2, *past.keys.shape[:2], room, attention.head_dim), torch.float32)
        keys[:, :, :length], values[:, :, :length] = past.keys.detach(), past.values.detach()
        matrices = [part.matrix() for part in (attention.q_proj, attention.k_proj, attention.v_proj, attention.o_proj)]
        head_norms = [getattr(getattr(attention, name, None), "weight", None) for name in ("q_norm", "k_norm")]
        mlp = layer.mlp
        self.has_mlp = hasattr(mlp, "matrices") and mlp.observer is None and not mlp._forward_hooks
        norms = [layer.input_layernorm.weight, *head_norms, layer.post_attention_layernorm.weight]
        matrices += mlp.matrices() if self.has_mlp else [None] * 3
        self.decoder = Decoder(matrices, norms, keys, values, layer.input_layernorm.variance_epsilon)
        self.layer, self.keys, self.values, self.room = layer, keys, values, room
        self._show(past, length)

    def _show(self, past: Any, length: int) -> None:
        self.length = length
        self.shown = past.keys, past.values = self.keys.narrow(2, 0, length), self.values.narrow(2, 0, length)

    def goes_on(self, layer: Any, past: Any) -> bool:
        untouched = self.shown[0] is past.keys and self.shown[1] is past.values
        return untouched and layer is self.layer and self.length < self.room

    def step(self, x: Tensor, past: Any, cos: Tensor, sin: Tensor) -> Tensor:
        x, normed = self.decoder(x, cos, sin, self.length)
        self._show(past, self.length + 1)
        return x if self.has_mlp else x.add_(self.layer.mlp(normed))


# Beside the cache and not in it, since a copy of the cache must not take our addresses along.
_texts: WeakKeyDictionary[DynamicLayer, _Text | None] = WeakKeyDictionary()


def decode_in_one_call(layer: Any, index: int, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Stands in for the layer's `forward`, to which it leaves batches, masks and other kinds of cache."""
    cached = getattr(kwargs.get("cache", kwargs.get("past_key_values")), "layers", ())
    past = cached[index] if index < len(cached) else None
    stock = partial(type(layer).forward, layer, hidden_states, *args, **kwargs)
    if args or kwargs.get("attention_mask") is not None or len(hidden_states) > 1 or type(past) is not DynamicLayer:
        return stock()
    if hidden_states.shape[1] == 1 and (text := _text(layer, past)):
        return text.step(hidden_states, past, *kwargs["position_embeddings"])
    output = stock()
    _text(layer, past)  # now, so that the next layer can use the memory of this one's keys and values
    return output


def _text(layer: Any, past: Any) -> _Text | None:
    text = _texts.get(past)
    if text is None or not text.goes_on(layer, past):
        text = _texts[past] = _Text(layer, past) if _fits(layer.self_attn, past) else None
    return text


def _fits(attention: Any, past: Any) -> bool:
    length, size = past.get_seq_length(), attention.head_dim
    return length > 0 and past.keys.shape == (1, attention.k_proj.out_features // size, length, size)
