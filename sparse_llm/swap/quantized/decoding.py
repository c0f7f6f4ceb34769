"""A fused fast path through a transformers model with quantised weights, for one sequence without padding."""

import logging
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.cache_utils import DynamicLayer
from transformers.modeling_outputs import BaseModelOutputWithPast

from sparse_llm.compat import cache_keyword
from sparse_llm.ops.decode import FusedDecoderLayer, pack_cache, unpack_cache
from sparse_llm.ops.quantized import CHUNK_TOKENS, mmap_zeros
from sparse_llm.swap.quantized.quantized_modules import QuantizedMlp

_SPARE_TOKENS = 256
_CACHE = cache_keyword()


class PackedCacheLayer(DynamicLayer):
    """One layer's KV cache, quantised and with room to grow in place.

    Whoever asks for `keys` or `values`, as transformers does to extend a cache, turns it into a stock layer
    in fp32. The next decoding step packs it again.
    """

    def __init__(self, keys: Tensor, values: Tensor) -> None:
        self.device, self.dtype, self.is_initialized, self.length = keys.device, keys.dtype, True, keys.shape[2]
        self.packed = pack_cache(keys[0], values[0], max(_SPARE_TOKENS, self.length // 2))

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("keys", "values"):
            raise AttributeError(name)
        for key, part in zip(("keys", "values"), unpack_cache(vars(self).pop("packed"), self.length), strict=True):
            vars(self).setdefault(key, part[None])
        return vars(self)[name]

    @property
    def is_packed(self) -> bool:
        return "keys" not in vars(self) and "values" not in vars(self)

    def get_seq_length(self) -> int:
        return self.length if self.is_packed else super().get_seq_length()

    def crop(self, tokens_to_remove: int) -> None:
        if self.is_packed and tokens_to_remove < 0:
            self.length = max(0, self.length + int(tokens_to_remove))
        else:
            super().crop(tokens_to_remove)


class _Decoder:
    """A layer's weights and hooks, as they were when its cache was packed."""

    def __init__(self, layer: Any) -> None:
        attention, mlp = layer.self_attn, layer.mlp
        self.layer, self.fuses_mlp = layer, isinstance(mlp, QuantizedMlp) and not _has_hooks(mlp)
        norms = (layer.input_layernorm, *_head_norms(attention), layer.post_attention_layernorm)
        self.fused = FusedDecoderLayer(
            [part.matrix() for part in (attention.q_proj, attention.k_proj, attention.v_proj, attention.o_proj)],
            mlp.matrices() if self.fuses_mlp else None,
            [norm and norm.weight for norm in norms],
            layer.input_layernorm.variance_epsilon,
            self.fuses_mlp and mlp.squared,
        )

    def step(self, x: Tensor, past: PackedCacheLayer, cos: Tensor, sin: Tensor) -> Tensor:
        x, normed = self.fused(x, cos, sin, past.packed, past.length)
        past.length += 1
        # A copy, since a hook may keep it and the next token overwrites the buffer.
        return x if self.fuses_mlp else x.add_(self.layer.mlp(normed.clone()))


def _head_norms(attention: Any) -> list[Any]:
    return [getattr(attention, name, None) for name in ("q_norm", "k_norm")]


def _empty_heads(attention: Any, projection: Any, length: int) -> Tensor:
    shape = (1, projection.out_features // attention.head_dim, length, attention.head_dim)
    return mmap_zeros(shape, torch.float32) if length else projection.scales.new_empty(shape)


@torch.no_grad()
def _prefill(layer: Any, x: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, PackedCacheLayer]:
    """Processes the prompt in chunks, since the stock layer holds a dozen tensors of the prompt's size."""
    attention, length = layer.self_attn, x.shape[1]
    chunks = [slice(start, start + CHUNK_TOKENS) for start in range(0, length, CHUNK_TOKENS)]
    projections = (attention.q_proj, attention.k_proj, attention.v_proj)
    queries, keys, values = outputs = [_empty_heads(attention, part, length) for part in projections]
    for part in chunks:
        normed = layer.input_layernorm(x[:, part])
        for out, project, norm in zip(outputs, projections, (*_head_norms(attention), None), strict=True):
            heads = project(normed).unflatten(2, (-1, attention.head_dim)).transpose(1, 2)
            out[:, :, part] = heads = norm(heads) if norm else heads
            if out is not values:
                _apply_rope(out[:, :, part], heads, cos[:, part], sin[:, part])
    mixed = F.scaled_dot_product_attention(queries, keys, values, is_causal=True, enable_gqa=True).transpose(1, 2)
    past = PackedCacheLayer(keys, values)
    del queries, keys, values, outputs, out
    output = x.clone()
    for part in chunks:
        stream = output[:, part].add_(attention.o_proj(mixed[:, part].flatten(2)))
        stream.add_(layer.mlp(layer.post_attention_layernorm(stream)))
    return output, past


def _apply_rope(out: Tensor, heads: Tensor, cos: Tensor, sin: Tensor) -> None:
    """Applies RoPE in place to `out`, which is a copy of `heads`."""
    (low, high), half = out.mul_(cos).chunk(2, -1), out.shape[-1] // 2
    low.addcmul_(heads[..., half:], sin[..., :half], value=-1)
    high.addcmul_(heads[..., :half], sin[..., half:])


def _has_hooks(mlp: Any) -> bool:
    if isinstance(mlp, QuantizedMlp) and (mlp.observer is not None or mlp.why_plain(training=False)):
        return True
    return any(part._forward_hooks or part._forward_pre_hooks for part in mlp.modules())


def _with_room(layer: Any, past: Any) -> PackedCacheLayer:
    if type(past) is PackedCacheLayer and past.is_packed and past.length < past.packed.room:
        return past
    if past.get_seq_length():
        return PackedCacheLayer(past.keys, past.values)
    return PackedCacheLayer(*[_empty_heads(layer.self_attn, layer.self_attn.k_proj, 0)] * 2)


# Not stored on the cache, since a copy of a cache or of a model must not inherit the addresses that a decoder holds.
_decoders: WeakKeyDictionary[PackedCacheLayer, _Decoder] = WeakKeyDictionary()


def fused_decode(layer: Any, index: int, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Replaces the layer's `forward`, and falls back to it for batches, attention masks and other cache types."""
    cached: Any = getattr(kwargs.get(_CACHE), "layers", ())
    past: Any = cached[index] if index < len(cached) else None
    batch, tokens, _ = hidden_states.shape
    if reason := _why_unfused(past, batch, args, kwargs):
        if tokens == 1 and index == 0 and vars(layer).get("_said_unfused") != reason:
            layer._said_unfused = reason
            logging.getLogger(__name__).warning("Decoding runs without the fused kernel, since %s.", reason)
    else:
        if tokens == 1:
            past = cached[index] = _with_room(layer, past)
            if (decoder := _decoders.get(past)) is None or decoder.layer is not layer:
                decoder = _decoders[past] = _Decoder(layer)
            return decoder.step(hidden_states, past, *kwargs["position_embeddings"])
        # Hooks and observers on the MLP expect the whole prompt in one call, not in chunks.
        if not (past.get_seq_length() or _has_hooks(layer.mlp)):
            output, cached[index] = _prefill(layer, hidden_states, *kwargs["position_embeddings"])
            return output
    return type(layer).forward(layer, hidden_states, *args, **kwargs)


def _why_unfused(past: Any, batch: int, args: Any, kwargs: Any) -> str | None:
    if batch > 1:
        return "the batch has more than one sequence"
    if args or past is None:
        return f"the layers are given no KV cache as `{_CACHE}`"
    if type(past) not in (DynamicLayer, PackedCacheLayer):
        return f"the KV cache is a {type(past).__name__}"
    return None if kwargs.get("attention_mask") is None else "there is an attention mask"


def short_forward(body: Any, *args: Any, **kwargs: Any) -> Any:
    """Replaces the base model's `forward`. For a step of `generate` it skips the stock method's masks and wrappers."""
    given = {key: value for key, value in kwargs.items() if value is not None}
    if (
        args
        or given.keys() != {"input_ids", "position_ids", _CACHE, "use_cache"}
        or given["input_ids"].shape != (1, 1)
        or not any(type(layer) is PackedCacheLayer for layer in given[_CACHE].layers)
        or not given["use_cache"]
        or body.config.output_hidden_states
    ):
        return type(body).forward(body, *args, **kwargs)
    x = body.embed_tokens(given.pop("input_ids"))
    angles = body.rotary_emb(x, given["position_ids"])
    for layer in islice(body.layers, body.config.num_hidden_layers):  # an early exit lowers the number
        x = layer(x, attention_mask=None, position_embeddings=angles, **given)
    return BaseModelOutputWithPast(last_hidden_state=body.norm(x), **{_CACHE: given[_CACHE]})
