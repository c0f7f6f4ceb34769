"""`train.init_from`: the weights, and the tokenizer that goes with them, of another run or of a transformers model."""

import json
from dataclasses import dataclass
from pathlib import Path

from tokenizers import Tokenizer

from sparse_llm.model.config import ModelConfig
from sparse_llm.model.transformer import Transformer
from sparse_llm.storage import checkpoint_format, huggingface
from sparse_llm.storage.run_folder import RunFolder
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
    weights: Path
    is_checkpoint: bool
    shape: ModelConfig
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
            own = Tokenizer.from_file(str(self.tokenizer / "tokenizer.json")).get_vocab()
            if any(vocabulary.get(token) != index for token, index in own.items()):
                raise RunError("train.init_from has another vocabulary than data.tokenizer; use data.tokenizer=null.")

    def load_into(self, model: Transformer) -> None:
        if self.is_checkpoint:
            tensors = {f"model.{name}": weight.detach() for name, weight in model.named_parameters()}
            checkpoint_format.load_tensors(self.weights, tensors)
        else:
            fill_weights(model, huggingface.read_weights(self.weights, dict(model.named_parameters())))


def find_origin(name: str) -> Origin:
    """`name` is a run (its newest weights), a step's checkpoint, a folder in transformers format, or a hub id."""
    path = Path(name).expanduser()
    if not path.exists():
        path = _download(name)
    run = RunFolder(path)
    if run.identity.exists():
        saved = [run.model] if run.model.exists() else [p for _, p in checkpoint_format.saved_steps(run.checkpoints)]
        if not saved:
            raise RunError(f"train.init_from={name} has saved no weights yet; use a run that has a checkpoint.")
        path = saved[-1]
    is_checkpoint = (path / checkpoint_format.STATE).exists()
    if is_checkpoint:
        if damage := checkpoint_format.find_damage(path):
            raise RunError(f"train.init_from: {path} is damaged ({damage}); use another checkpoint.")
        shape = ModelConfig(**checkpoint_format.read_state(path)["model"])
        tokenizer = RunFolder(path.resolve().parent.parent).tokenizer
    else:
        shape, tokenizer = huggingface.read_config(path), path
    return Origin(path, is_checkpoint, shape, tokenizer if (tokenizer / "tokenizer.json").exists() else None)


def _download(name: str) -> Path:
    if name.startswith((".", "/", "~", "runs/")) or name.count("/") != 1:
        raise RunError(f"train.init_from={name} does not exist; name a run, a model's folder or a hub OWNER/NAME.")
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(name, allow_patterns=["*.json", "model*.safetensors"]))
    except Exception as error:  # the client raises its own errors, and its HTTP library's
        cause = str(error).partition("\n")[0]
        raise RunError(
            f"train.init_from={name} is no folder, and the hub did not give it ({cause}); check the name and network."
        ) from error
