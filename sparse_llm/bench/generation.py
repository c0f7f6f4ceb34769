"""Benchmark cases for prefill and decoding: stock transformers, the sparse kernels, quantised weights and llama.cpp."""

import contextlib
import timeit
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from sparse_llm.bench.llama_cpp import open_peers
from sparse_llm.bench.models import ModelPair
from sparse_llm.bench.race import BenchError, Case
from sparse_llm.compat import cache_keyword
from sparse_llm.loading import quantized_model
from sparse_llm.ops.gpu import without_cudnn_attention
from sparse_llm.ops.quantized import mmap_zeros
from sparse_llm.storage.huggingface import KINDS
from sparse_llm.storage.pretrained import Stored
from sparse_llm.storage.weights import lazily
from sparse_llm.swap.quantized.quantized_modules import NeuronRows, QuantizedLinear

_PROMPT_TOKENS, _NEW_TOKENS, _SHORT_CONTEXT, _LONG_CONTEXT = 512, 32, 16, 1900
_TOLERANCES = {"int8": 0.05, "int4": 0.25}


class _Generation:
    """Generates after `prompt`. For several new tokens the prompt is cached, so that only decoding is timed."""

    @torch.no_grad()
    def __init__(self, model: Any, prompt: Tensor, new_tokens: int) -> None:
        self.model, self.prompt, self.new_tokens, self.cache = model, prompt, new_tokens, None
        if new_tokens > 1:
            self.cache = DynamicCache()
            model(prompt[:, :-1], logits_to_keep=1, **self._with_cache())

    @without_cudnn_attention()
    def __call__(self) -> Sequence[Tensor]:
        options = {"attention_mask": torch.ones_like(self.prompt), "do_sample": False, "pad_token_id": 0}
        options |= {"min_new_tokens": self.new_tokens, "max_new_tokens": self.new_tokens} | self._with_cache()
        return (self._rewound(self.model.generate(self.prompt, **options)),)

    def _with_cache(self) -> dict[str, Any]:
        return {cache_keyword(): self.cache}

    def _rewound(self, result: Tensor) -> Tensor:
        if self.cache is not None:
            self.cache.crop(-self.new_tokens)
        return result

    @torch.no_grad()
    def check(self, text: Tensor, tolerance: float) -> None:
        """Scores another model's text by this one's logits: after a near tie, two correct models write other texts."""
        unseen = text[:, self.cache.get_seq_length() if self.cache is not None else 0 : -1]
        output = self.model(unseen, logits_to_keep=self.new_tokens, **self._with_cache())
        logits = self._rewound(output.logits[0].float())
        logits[:, self.model.generation_config.eos_token_id or 0] = logits.min()  # min_new_tokens forbids it
        shortfall = logits.amax(1) - logits.gather(1, text[0, -self.new_tokens :, None])[:, 0]
        if not shortfall.max() <= tolerance * logits.abs().max():
            raise BenchError(
                "Generation with the kernels does not match the stock model; run `sparse-llm kernels check`."
            )


def _memory_bandwidth() -> float:
    """Bytes per second in the fastest of several reads of 1 GB, on all threads."""
    values = mmap_zeros((2**16, 2**12), torch.float32, huge_pages=True).fill_(1)
    reads = values.sum, values.amax, partial(values.mv, values[0]), partial(values.view(4, -1).T.mv, values[0, :4])
    return values.nbytes / min(min(timeit.repeat(read, number=1, repeat=5)) for read in reads)


def _bytes_per_token(model: Any, context: float, nonzeros: float) -> float:
    """What decoding reads of a quantised model and its KV cache, but for the low bits of the LM head and the keys."""
    parts = [*model.model.layers.modules(), model.lm_head]
    whole = sum(part.weight.nbytes + part.multipliers.nbytes for part in parts if isinstance(part, QuantizedLinear))
    active = sum(nonzeros * part.weight.shape[1] for part in parts if isinstance(part, NeuronRows))
    heads = model.config.num_hidden_layers * model.config.num_key_value_heads
    return whole + active + context * heads * (2 * model.model.layers[0].self_attn.head_dim + 8)


def generation_cases(pair: ModelPair) -> Iterator[Case]:
    stock, ours, quantized = pair.stock, {pair.label: (pair.sparse, pair.tolerance)}, {}
    tokens, positions = pair.tokens[:1].repeat(1, 2), stock.config.max_position_embeddings
    longest = max(1, min(_LONG_CONTEXT, pair.tokens.shape[1], positions - _NEW_TOKENS))
    work = [("prompt", min(_PROMPT_TOKENS, pair.tokens.shape[1], positions - 1), 1)]
    work += [("generation", min(_SHORT_CONTEXT, longest) + 1, _NEW_TOKENS)]
    work += [(f"generation after {longest:,} tokens", longest + 1, _NEW_TOKENS)] * (longest > _SHORT_CONTEXT)
    with contextlib.ExitStack() as held:
        peers: dict[str, Any] = {}
        note = None
        if stock.device.type == "cpu" and stock.config.model_type in KINDS:
            stored = Stored(Path("the model"), stock.config, lazily(stock.named_parameters()))
            for kind, tolerance in _TOLERANCES.items():
                model = quantized[f"sparse-llm {kind}"] = quantized_model(stored, kind, "auto")
                ours[f"sparse-llm {kind}"] = model, max(tolerance, pair.tolerance)
            peers, note = held.enter_context(open_peers(stored, _LONG_CONTEXT + _NEW_TOKENS))
            note += f"\nMemory bandwidth, as torch reads it: {_memory_bandwidth() / 1e9:.1f} GB/s"
        for name, length, new_tokens in work:
            eager = _Generation(stock, tokens[:, :length], new_tokens)
            contenders: dict[str, Any] = {"eager": eager}
            for label, (model, tolerance) in ours.items():
                contenders[label] = _Generation(model, tokens[:, :length], new_tokens)
                eager.check(contenders[label]()[0], tolerance)
            cached, count = (0, length) if new_tokens == 1 else (length - 1, new_tokens)
            contenders |= {label: peer.contender(cached, count) for label, peer in peers.items()}
            for label, peer in peers.items():
                if cached > _SHORT_CONTEXT and label.startswith("llama.cpp"):  # which can then be much faster
                    contenders[f"{label} -fa off"] = peer.contender(cached, count, flash=False)
            case = pair.case(name, count, cached + count / 2, 1, contenders=contenders, note=note)
            for label, model in quantized.items() if cached else ():
                case.read_bytes[label] = count * _bytes_per_token(model, cached + count / 2, case.nonzeros or 0)
            yield case
            note = None
