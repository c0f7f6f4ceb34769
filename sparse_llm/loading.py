"""From a run, a step's checkpoint, a model's folder or a hub id to a transformers model that runs on the kernels."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch
import yaml
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm.model.config import ModelError
from sparse_llm.storage import checkpoint_format, pretrained
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.errors import RunError


def load(
    path_or_hub_id: str | os.PathLike[str],
    backend: str = "auto",
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> PreTrainedModel:
    """A causal model in eval mode, with its ReLU MLPs swapped as by `use_kernels`.

    A run gives its final model, or until it has one its newest checkpoint. By default the model is on the GPU if there
    is one, and in bf16 where that is fast. One that cannot be sparse loads dense under `auto` and `dense`. Raises
    `ModelError` for files that cannot be used, and `KernelError` for a backend that cannot.
    """
    pretrained.check_backend_name(backend)
    return pretrained.with_kernels(load_stock(path_or_hub_id, pretrained.choose_device(device), dtype), backend)


def load_stock(
    path_or_hub_id: str | os.PathLike[str], device: torch.device, dtype: torch.dtype | None
) -> PreTrainedModel:
    """The same model with its own MLPs."""
    found = locate(path_or_hub_id)
    if found.is_checkpoint:
        return _read_checkpoint(found, device, dtype)
    return pretrained.read_model(found.weights, device, dtype)


def load_tokenizer(path_or_hub_id: str | os.PathLike[str]) -> PreTrainedTokenizerBase:
    """The tokenizer that goes with `load(path_or_hub_id)`."""
    return pretrained.read_tokenizer(locate(path_or_hub_id, weights=False).tokenizer)


@dataclass(frozen=True)
class Location:
    weights: Path  # a step's checkpoint, or a folder in transformers format
    run: RunFolder | None = None  # the run that the weights lie in
    is_checkpoint: bool = False

    @property
    def tokenizer(self) -> Path:
        return self.run.tokenizer if self.run and self.is_checkpoint else self.weights


def locate(path_or_hub_id: str | os.PathLike[str], weights: bool = True) -> Location:
    """Downloads a hub model, with or without its `weights`."""
    name = os.fspath(path_or_hub_id)
    path = Path(name).expanduser()
    if not name or not path.exists():
        owner, _, repository = name.partition("/")
        if not repository or "/" in repository or owner in ("", "~", "runs") or owner.startswith("."):
            raise ModelError(f"{name!r} does not exist; name a run, a checkpoint, a model folder or a hub OWNER/NAME.")
        return Location(pretrained.download(name, weights))
    if not path.is_dir():
        raise ModelError(f"{name} is a file; name the folder that holds it.")
    if (run := RunFolder(path)).identity.exists():
        saved = [run.model] if run.model.exists() else [p for _, p in checkpoint_format.saved_steps(run.checkpoints)]
        if not saved:
            raise ModelError(f"{name} has saved no weights yet; wait for its first checkpoint.")
        return Location(saved[-1], run, is_checkpoint=saved[-1] != run.model)
    if (path / checkpoint_format.STATE).exists() or (path / checkpoint_format.INDEX).exists():
        if not (run := RunFolder(path.resolve().parent.parent)).identity.exists():
            raise ModelError(f"{name} lies outside its run, which has its tokenizer; put it in RUN/checkpoints/.")
        return Location(path, run, is_checkpoint=True)
    run = RunFolder(path.resolve().parent)
    return Location(path, run if run.identity.exists() and run.model == path.resolve() else None)


def _read_checkpoint(found: Location, device: torch.device, dtype: torch.dtype | None) -> PreTrainedModel:
    assert found.run is not None
    try:
        seq_len = yaml.safe_load(found.run.config.read_text(encoding="utf-8"))["train"]["seq_len"]
    except (OSError, yaml.YAMLError, KeyError, TypeError) as error:
        raise ModelError(f"{found.run.config} is missing or damaged; restore it.") from error
    eos_id = pretrained.read_tokenizer(found.tokenizer).eos_token_id
    try:
        ours = checkpoint_format.load_model(found.weights)
    except RunError as error:
        raise ModelError(str(error)) from error
    return pretrained.from_ours(ours, seq_len, eos_id, found.weights, device, dtype)
