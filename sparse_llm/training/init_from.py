"""`train.init_from`: the weights, and the tokenizer that goes with them, of another run or of a transformers model."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sparse_llm.data.errors import DataError
from sparse_llm.data.manifest import load_manifest
from sparse_llm.data.sources.pinning import check_unchanged
from sparse_llm.data.stream.order import count_lanes
from sparse_llm.data.tokenizer import fetch_tokenizer
from sparse_llm.durable import link_atomically
from sparse_llm.model.config import ModelConfig, ModelError
from sparse_llm.model.transformer import Transformer
from sparse_llm.storage.checkpoint_format import STATE, read_state
from sparse_llm.storage.huggingface import as_ours, our_config
from sparse_llm.storage.location import Location, locate
from sparse_llm.storage.pretrained import open_model, read_config, tokenizer_folder
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config
from sparse_llm.training.errors import RunError
from sparse_llm.training.parallel import fill_weights

# The config's key for each property that decides what the weights mean. The activation may change on purpose.
_SHAPE_KEYS = {
    **{key: key for key in ("layers", "hidden_size", "heads", "gated", "tie_embeddings", "rope_theta", "norm_eps")},
    "kv_heads": "key_value_heads",
    "intermediate_size": "neurons",
}


@dataclass(frozen=True)
class Origin:
    found: Location
    shape: ModelConfig
    context: int
    tokenizer: Path | None

    def check_shape(self, wanted: ModelConfig) -> None:
        keys = _SHAPE_KEYS | ({"vocab_size": "vocab_size"} if wanted.vocab_size else {})
        overrides = [
            f"model.{key}={json.dumps(getattr(self.shape, attribute))}"
            for key, attribute in keys.items()
            if getattr(self.shape, attribute) != getattr(wanted, attribute)
        ]
        if overrides:
            raise RunError(f"train.init_from has another shape than this model; add {' '.join(overrides)}")

    def check_tokenizer(self, vocabulary: dict[str, int]) -> None:
        if self.tokenizer is not None:
            own = fetch_tokenizer(str(self.tokenizer))[0].get_vocab()
            if any(vocabulary.get(token) != index for token, index in own.items()):
                raise RunError("train.init_from has another vocabulary than data.tokenizer; use data.tokenizer=null.")

    def hand_over_data(self, config: Config, folder: RunFolder) -> tuple[str | None, dict[str, Any]]:
        """Gives a new run this one's data folder. Returns the tokenizer's name, and the position of these weights."""
        run, checkpoint = self.found.run, self.found.weights
        if run is None:
            raise RunError(f"train.continue_data=true needs a run or its checkpoint, and {checkpoint} is in no run.")
        settings = run.read_settings()
        if not self.found.is_checkpoint:
            checkpoint = run.checkpoint(settings["train.steps"])
        if not (checkpoint / STATE).exists():
            raise RunError(f"train.continue_data=true needs {checkpoint}; restore it, or name another checkpoint.")
        saved = read_state(checkpoint)
        data = replace(config.data, tokenizer=config.data.tokenizer or saved["tokenizer"])
        try:
            manifest = load_manifest(run.data, data)
            check_unchanged(manifest.sources, data, manifest.streamed)
        except DataError as error:
            raise RunError(f"train.continue_data=true needs the same data: {str(error).partition('; ')[0]}.") from error
        lanes = count_lanes(data.lanes, config.train.batch_size, sum(manifest.pieces))
        if (config.train.seed, lanes) != (saved["data"]["order"]["seed"], saved["data"]["order"]["lanes"]):
            same = " ".join(f"{key}={settings[key]}" for key in ("train.seed", "train.batch_size"))
            raise RunError(f"train.continue_data=true needs the same order of the data; add {same}")
        if not folder.data.exists():
            link_atomically(run.data, folder.data)
        return data.tokenizer, saved["data"]

    def load_into(self, model: Transformer) -> None:
        fill_weights(model, as_ours(open_model(self.found).weights, dict(model.named_parameters())))


def find_origin(name: str) -> Origin:
    try:
        found = locate(name)
        our_config(read_config(found), found.weights)  # first, as it has the better reason for a refusal
        stock = open_model(found).config
        return Origin(found, our_config(stock, found.weights), stock.max_position_embeddings, tokenizer_folder(found))
    except ModelError as error:
        raise RunError(f"train.init_from: {error}") from error
