"""`train.init_from`: the weights, and the tokenizer that goes with them, of another run or of a transformers model."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sparse_llm.data.tokenizer import fetch_tokenizer
from sparse_llm.errors import RunError
from sparse_llm.model.config import ModelConfig, ModelError
from sparse_llm.settings import as_override
from sparse_llm.storage.huggingface import (
    NoStockName,
    SourceMetadata,
    as_ours,
    our_config,
    sliding_window,
    source_metadata_of,
)
from sparse_llm.storage.location import Location, locate
from sparse_llm.storage.pretrained import open_model, read_config, read_generation, tokenizer_folder

# The `model` keys that may differ from the source's, since its weights still fit.
ADJUSTABLE_KEYS = ("rope_theta", "rope_scaling", "norm_eps", "tie_embeddings", "vocab_size")


@dataclass(frozen=True)
class SourceModel:
    found: Location
    shape: ModelConfig
    context: int
    window: int | None  # of sliding attention
    metadata: SourceMetadata
    tokenizer: Path | None

    def check_tokenizer(self, tokenizer: Any) -> None:
        """Every token must keep its id. An added one that has no role, such as a reserved one, may be renamed."""
        if self.tokenizer is None:
            return
        (own, attributes), vocabulary = fetch_tokenizer(str(self.tokenizer)), tokenizer.get_vocab()
        roles = {attributes.get(key) for key in ("bos_token", "eos_token")}
        spare = own.get_added_tokens_decoder().keys() & tokenizer.added_tokens_decoder.keys()
        for token, index in own.get_vocab().items():
            if vocabulary.get(token, index if index in spare and token not in roles else None) != index:
                raise RunError("train.init_from has another vocabulary than data.tokenizer; use data.tokenizer=null.")

    def untrained_tokens(self, tokenizer: Any) -> list[int]:
        """Those whose embedding is all but zero. Every norm above such a token multiplies its gradient many times."""
        ((_, embedding),) = self.weights(["embedding"], self.shape)
        norms = torch.linalg.vector_norm(embedding[: len(tokenizer)], dim=1, dtype=torch.float32)
        padding = {tokenizer.pad_token_id, self.metadata.config.get("pad_token_id")} - {tokenizer.eos_token_id}
        return [index for index in (norms < 1e-3 * norms.median()).nonzero()[:, 0].tolist() if index not in padding]

    def describe_changes(self, model: ModelConfig) -> str:
        """For the banner."""
        was = self.shape
        changes = [f"{model.hidden_act} in place of its {was.hidden_act}"] * (model.hidden_act != was.hidden_act) + [
            f"model.{key}={as_override(getattr(model, key))} in place of its {as_override(getattr(was, key))}"
            for key in ADJUSTABLE_KEYS
            if getattr(model, key) != getattr(was, key)
        ]
        return f"Starting from {self.found.weights}" + (f", with {' and '.join(changes)}" if changes else "")

    def weights(
        self, names: Iterable[str], shape: ModelConfig, untrained: Sequence[int] = ()
    ) -> Iterator[tuple[str, Tensor]]:
        """For a model of that shape, which may have a head of its own and more tokens. It skips those that it lacks."""
        stored = open_model(self.found)
        for name in names:
            if ".activation." in name and shape.hidden_act != self.shape.hidden_act:
                continue  # another activation keeps its initial weights
            own = "embedding" if name == "head" and self.shape.tie_embeddings else name
            try:
                ours = as_ours(stored.weights, [own], shape.gate_group)
                weight = stored.weights[own].read() if stored.is_edited else dict(ours)[own]
            except (KeyError, NoStockName):
                continue
            if name == "embedding" and untrained:
                weight = weight.float().clone()
                weight[list(untrained)] = weight.sum(0) / (len(weight) - len(untrained))
            # A new token starts as the mean of the old, so that it takes hardly any probability from them.
            if name in ("embedding", "head") and (added := (shape.vocab_size or 0) - len(weight)):
                weight = torch.cat([weight.float(), weight.float().mean(0).expand(added, -1)])
            yield name, weight


def open_source(name: str, weights: bool = True) -> SourceModel:
    """Without `weights` it reads only the config, and trusts it if it says that the embeddings are tied."""
    try:
        found = locate(name, weights)
        stock = read_config(found)
        our_config(stock, found.weights)  # first, as it has the better reason for a refusal
        stock = open_model(found).verified().config if weights else stock
        return SourceModel(
            found=found,
            shape=our_config(stock, found.weights),
            context=stock.max_position_embeddings,
            window=sliding_window(stock),
            metadata=source_metadata_of(stock, read_generation(found)),
            tokenizer=tokenizer_folder(found),
        )
    except ModelError as error:
        raise RunError(f"train.init_from: {error}") from error
