"""From a run, a step's checkpoint, a model's folder or a hub id to a transformers model that runs on the kernels."""

import os

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm.model.swap import with_kernels
from sparse_llm.ops.native.backends import check_backend_name
from sparse_llm.storage.location import locate
from sparse_llm.storage.pretrained import choose_device, read_model, read_tokenizer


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
    check_backend_name(backend)
    return with_kernels(load_stock(path_or_hub_id, choose_device(device), dtype), backend)


def load_stock(
    path_or_hub_id: str | os.PathLike[str], device: torch.device, dtype: torch.dtype | None
) -> PreTrainedModel:
    """The same model with its own MLPs."""
    return read_model(locate(path_or_hub_id), device, dtype)


def load_tokenizer(path_or_hub_id: str | os.PathLike[str]) -> PreTrainedTokenizerBase:
    """The tokenizer that goes with `load(path_or_hub_id)`."""
    return read_tokenizer(locate(path_or_hub_id, weights=False))
