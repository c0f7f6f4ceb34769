"""lm-eval's `HFLM`, extended to split requests over ranks and to count non-zero activations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from lm_eval.models.utils import normalize_gen_kwargs
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm.data.tokenizer import stop_appending
from sparse_llm.distributed.world import World
from sparse_llm.evaluation.config import EvalConfig, EvalError
from sparse_llm.loading import decoder_of
from sparse_llm.ops import MlpStats
from sparse_llm.storage.pretrained import without_stored_sampling
from sparse_llm.swap.edited import EditedForCausalLM
from sparse_llm.swap.sparse_mlp import sparse_mlps


class Scorer(HFLM):
    """Looks like a single process to lm-eval, whose own multi-GPU mode needs accelerate and repeats requests to even
    out the ranks.
    """

    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, config: EvalConfig, world: World):
        sizes = {"batch_size": config.batch_size, "max_length": config.max_length}
        self.notes: set[str] = set()  # where the scores may differ from stock lm-eval's, or mislead
        if hasattr(tokenizer, "backend_tokenizer") and stop_appending(tokenizer.backend_tokenizer):
            self.notes.add(
                "The tokenizer appends an end token to every text, which is left out so that a prompt stays open."
            )
        self._decode = decoder_of(tokenizer)
        # In bf16, a sum of log-probabilities would keep three digits.
        super().__init__(model, backend="causal", tokenizer=tokenizer, softmax_dtype="float32", **sizes)
        self._world, self._is_edited = world, isinstance(model, EditedForCausalLM)
        self._lengths: dict[tuple[int, ...], int] = {}
        self._token_mask: Tensor | None = None  # bool [batch, position]: the current batch's non-padding tokens
        self.tokens = self.truncated = 0
        self.nonzeros = torch.zeros(len(sparse_mlps(model)), dtype=torch.int64, device=model.device)
        for layer, mlp in enumerate(sparse_mlps(model)):
            mlp.observer = functools.partial(self._count_nonzeros, layer)

    def loglikelihood(self, requests: list[Instance], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        return self._split_over_ranks(super().loglikelihood, requests)

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        return self._split_over_ranks(super().loglikelihood_rolling, requests)

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        longest = max((normalize_gen_kwargs(r.args[1], self.max_gen_toks)["max_gen_toks"] for r in requests), default=0)
        if longest >= self.max_length:
            raise EvalError(
                f"A task generates up to {longest} tokens, and the model reads {self.max_length} at most; leave that "
                f"task out of eval.tasks, or read past the model's context with eval.max_length={2 * longest}."
            )
        stored = self.model.generation_config
        self.model.generation_config, note = without_stored_sampling(stored)
        self.notes |= {note} - {""}
        try:
            return self._split_over_ranks(super().generate_until, requests)
        finally:
            self.model.generation_config = stored

    def tok_decode(self, tokens: Any, skip_special_tokens: bool = True) -> str:
        return self._decode([tokens] if isinstance(tokens, int) else tokens, skip_special_tokens=skip_special_tokens)

    def _encode_pair(self, context: str, continuation: str) -> tuple[list[int], list[int]]:
        """lm-eval cuts the joined ids at the prompt's length, which goes wrong if a token spans the joint."""
        prompt, answer = super()._encode_pair(context, continuation)
        if continuation and not answer:
            raise EvalError(
                f"One token joins the end of a prompt and all of the answer {continuation!r}, which leaves nothing to "
                "score; give the task a target_delimiter, or move the start of the word into the answers."
            )
        if not continuation[:1].isspace() and prompt + answer != self.tok_encode(context + continuation):
            self.notes.add("A token joins some prompts and their answers, which lm-eval then scores only in part.")
        return prompt, answer

    def _split_over_ranks(self, answer: Callable[[list[Instance]], list[Any]], requests: list[Instance]) -> list[Any]:
        # Requests with one context stay together, since lm-eval scores one-token choices in one pass.
        context_ids = {context: index for index, context in enumerate(dict.fromkeys(r.args[0] for r in requests))}
        owners = [context_ids[request.args[0]] % self._world.size for request in requests]
        mine = [request for request, owner in zip(requests, owners, strict=True) if owner == self._world.rank]
        answers = list(map(iter, self._world.gather(self._world.together(lambda: answer(mine) if mine else []))))
        return [next(answers[owner]) for owner in owners]

    def _loglikelihood_tokens(self, requests: list[Any], *args: Any, **kwargs: Any) -> list[tuple[float, bool]]:
        self._lengths, max_length = {}, self.max_length
        if (longest := max((len(ending) for _, _, ending in requests), default=0)) > max_length:
            raise EvalError(
                f"A task has an answer of {longest} tokens, and the model reads {max_length} at most; leave that task "
                f"out of eval.tasks, or read past the model's context with eval.max_length={2 * longest}."
            )
        for _, context, ending in requests:
            self.truncated += len(context) + len(ending) > max_length + 1
            tokens = (context + ending)[-max_length - 1 : -1]
            self._lengths[_without_last_zeros(tokens)] = len(tokens)
        scores = super()._loglikelihood_tokens(requests, *args, **kwargs)
        # lm-eval would take NaN for the best choice, and a diverged model would score chance.
        if any(math.isnan(score) for score, _ in scores):
            raise EvalError("The model's log-likelihoods are NaN; its training diverged, so use an earlier checkpoint.")
        return scores

    def tok_batch_encode(
        self,
        strings: list[str],
        padding_side: str = "left",
        left_truncate_len: int | None = None,
        truncation: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Encodes generation prompts, and counts those truncated to leave room for the new tokens."""
        tokens, mask = super().tok_batch_encode(strings, padding_side, None, truncation)
        if not left_truncate_len:
            return tokens, mask
        self.truncated += int((mask.sum(1) > left_truncate_len).sum())
        return tokens[:, -left_truncate_len:], mask[:, -left_truncate_len:]

    def _model_call(self, inps: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        # lm-eval pads on the right with id 0, which is also a real token, and passes no mask.
        lengths = [self._lengths[_without_last_zeros(row)] for row in inps.tolist()]
        self._begin_batch(torch.arange(inps.shape[1]) < torch.tensor(lengths)[:, None])
        return self._unpadded(inps) if self._is_edited else super()._model_call(inps, *args, **kwargs)

    def _model_generate(self, context: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        self._begin_batch(kwargs["attention_mask"].bool())
        if self._is_edited:  # which has no cache, so that each step would count the prompt again
            self._unpadded(context)
        return super()._model_generate(context, *args, **kwargs)

    @torch.no_grad()
    def _unpadded(self, tokens: Tensor) -> Tensor:
        logits, self._token_mask = self.model(tokens, attention_mask=self._token_mask).logits, None
        return logits

    def _begin_batch(self, token_mask: Tensor) -> None:
        self.tokens += int(token_mask.sum())
        self._token_mask = token_mask.to(self.device)

    def _count_nonzeros(self, layer: int, x: Tensor, stats: MlpStats) -> None:
        if self._is_edited:  # whose MLPs see no padding
            self.nonzeros[layer] += stats.nonzeros.sum() * (self._token_mask is not None)
            return
        if self._token_mask is not None:
            rows, tokens = self._token_mask.shape
            first_beam = stats.nonzeros.view(rows, -1, tokens)[:, 0]  # OPT gives its MLP all rows as one
            self.nonzeros[layer] += (first_beam * self._token_mask).sum()
        if layer == len(self.nonzeros) - 1:
            self._token_mask = None  # in generation, count only the prompt: later steps also run for finished rows


def _without_last_zeros(tokens: list[int]) -> tuple[int, ...]:
    end = len(tokens)
    while end and tokens[end - 1] == 0:
        end -= 1
    return tuple(tokens[:end])
