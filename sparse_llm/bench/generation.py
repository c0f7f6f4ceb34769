"""Benchmark cases for prefill and decoding: stock transformers, the sparse kernels, int8 weights and llama.cpp."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sparse_llm.bench.llama_cpp import PEER, open_peers
from sparse_llm.bench.models import ModelPair
from sparse_llm.bench.race import BenchError, Case
from sparse_llm.loading import int8_model
from sparse_llm.storage.huggingface import KINDS
from sparse_llm.storage.pretrained import Stored
from sparse_llm.storage.weights import Weight

_PROMPT_TOKENS, _NEW_TOKENS = 512, 32
_INT8_TOLERANCE = 0.05


def _generate(model: Any, prompt: Tensor, new_tokens: int) -> Sequence[Tensor]:
    options = {"attention_mask": torch.ones_like(prompt), "do_sample": False, "pad_token_id": 0}
    return (model.generate(prompt, min_new_tokens=new_tokens, max_new_tokens=new_tokens, **options),)


def _check(stock: Any, model: Any, prompt: Tensor, new_tokens: int, tolerance: float) -> None:
    """Scores `model`'s text by the stock logits: after a near tie, two correct models generate different texts."""
    (text,) = _generate(model, prompt, new_tokens)
    with torch.no_grad():
        logits = stock(text[:, :-1], logits_to_keep=new_tokens).logits[0].float()
    logits[:, stock.generation_config.eos_token_id or 0] = logits.min()  # min_new_tokens forbids it
    shortfall = logits.amax(1) - logits.gather(1, text[0, prompt.shape[1] :, None])[:, 0]
    if not shortfall.max() <= tolerance * logits.abs().max():
        raise BenchError("Generation with the kernels does not match the stock model; run `sparse-llm kernels check`.")


def generation_cases(pair: ModelPair) -> Iterator[Case]:
    stock, ours = pair.stock, {pair.label: (pair.sparse, pair.tolerance)}
    longest = pair.tokens[:1, : min(_PROMPT_TOKENS, stock.config.max_position_embeddings - 1)]
    with contextlib.ExitStack() as held:
        peers: dict[str, Any] = {}
        note = None
        if stock.device.type == "cpu" and stock.config.model_type in KINDS:
            weights = {key: Weight(tuple(weight.shape), weight.detach) for key, weight in stock.named_parameters()}
            stored = Stored(Path("the model"), stock.config, weights)
            ours["sparse-llm int8"] = int8_model(stored, "auto"), max(_INT8_TOLERANCE, pair.tolerance)
            peers, note = held.enter_context(open_peers(stored, _PROMPT_TOKENS))
        # A one-token prompt leaves only decoding steps to time.
        for name, prompt, new_tokens in (("prompt", longest, 1), ("generation", longest[:, :1], _NEW_TOKENS)):
            contenders = {"eager": partial(_generate, stock, prompt, new_tokens)}
            for label, (model, tolerance) in ours.items():
                _check(stock, model, prompt, new_tokens, tolerance)
                contenders[label] = partial(_generate, model, prompt, new_tokens)
            contenders |= {label: peer.contender(prompt.shape[1], new_tokens) for label, peer in peers.items()}
            tokens, peer = prompt.shape[1] * new_tokens, PEER if peers else None
            yield pair.case(name, tokens, tokens / 2, 1, contenders=contenders, peer=peer, note=note)
            note = None
