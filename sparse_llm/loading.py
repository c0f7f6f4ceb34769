"""Loads a run, checkpoint, model folder or hub id as a transformers model that uses the sparse kernels."""

import logging
import os
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import torch
from tokenizers import decoders
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm.model.config import ModelError
from sparse_llm.ops import KernelError
from sparse_llm.ops.gpu import without_cudnn_attention
from sparse_llm.ops.native.backends import check_backend_name, open_library
from sparse_llm.ops.native.spinning import share_cores
from sparse_llm.sparsity.activations import find_activation
from sparse_llm.storage import pretrained
from sparse_llm.storage.fingerprint import meta_model
from sparse_llm.storage.huggingface import KINDS
from sparse_llm.storage.location import locate
from sparse_llm.storage.pretrained import choose_device, read_model, read_tokenizer
from sparse_llm.swap.quantized.quantize import BITS, fill_quantized
from sparse_llm.swap.swap import with_kernels


def load(
    path_or_hub_id: str | os.PathLike[str],
    backend: str = "auto",
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    weights: str | None = None,
) -> PreTrainedModel:
    """Returns a causal language model in eval mode, with its MLPs swapped as by `use_kernels`.

    For a run folder this is the final model, or the newest checkpoint if the run is unfinished. By default the model is
    on the GPU if there is one, and in bf16 where that is fast. A model that cannot use the sparse kernels loads dense
    under the backends `auto` and `dense`. Raises `ModelError` for unusable files and `KernelError` for an unusable
    backend.

    With `weights="int8"` or `"int4"` the weights are quantised and frozen, for inference on the CPU.
    """
    check_backend_name(backend)
    if weights is not None:
        _check_quantized(weights, backend, device, dtype)
        found = locate(path_or_hub_id)
        pretrained.refuse_edited(found, f"{weights} weights are", f"leave {weights} out")
        model = quantized_model(pretrained.open_for_inference(found), weights, backend)
        return pretrained.with_generation_config(model, found)
    model = with_kernels(load_stock(path_or_hub_id, choose_device(device), dtype), backend)
    if model.device.type == "cuda":
        model.generate = partial(_generate_on_a_gpu, model)  # type: ignore[assignment]
    return model


def _generate_on_a_gpu(model: Any, *args: Any, **kwargs: Any) -> Any:
    with without_cudnn_attention():
        return type(model).generate(model, *args, **kwargs)


def _check_quantized(weights: str, backend: str, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
    if weights not in BITS:
        raise ModelError(f"weights={weights!r} is not supported; use int8 or int4, or leave it unset.")
    if backend.startswith("cuda") or str(device or "cpu").partition(":")[0] != "cpu":
        raise ModelError(
            f"{weights} weights run only on a CPU, not on a GPU; use the device cpu, or leave {weights} out."
        )
    if dtype not in (None, torch.float32):
        raise ModelError(f"{weights} weights need the dtype fp32, not {dtype}; leave the dtype or {weights} out.")
    open_library("cpu", torch.device("cpu"))


def quantized_model(stored: pretrained.Stored, weights: str, backend: str) -> PreTrainedModel:
    kind = stored.config.model_type
    if kind not in KINDS:
        families = ", ".join(KINDS.values())
        raise ModelError(f"{weights} weights are for {families} models, not for {kind!r}; leave {weights} out.")
    sparse, has_kernel = backend != "dense", find_activation(stored.config.hidden_act).kernel is not None
    if sparse and (not has_kernel or "model.layers.0.mlp.up_proj.bias" in stored.weights):
        reason = f"{stored.source} cannot use the sparse kernels, which take ReLU or relu2, without biases"
        if backend != "auto":
            raise KernelError(reason)
        logging.getLogger(__name__).warning("%s. It runs dense.", reason)
        sparse = False
    model = meta_model(stored.config)
    fill_quantized(model, {key: weight.read for key, weight in stored.weights.items()}, weights, sparse)
    return model


def load_stock(
    path_or_hub_id: str | os.PathLike[str], device: torch.device, dtype: torch.dtype | None
) -> PreTrainedModel:
    """Like `load`, but without the kernels."""
    if device.type == "cpu":
        share_cores()
    return read_model(locate(path_or_hub_id), device, dtype)


def load_tokenizer(path_or_hub_id: str | os.PathLike[str]) -> PreTrainedTokenizerBase:
    """The tokenizer that goes with `load(path_or_hub_id)`."""
    return read_tokenizer(locate(path_or_hub_id, weights=False))


def decoder_of(tokenizer: Any) -> Callable[..., str]:
    """Like its `decode`. A byte-level decoder would take the accents of an added word for its stand-ins for bytes."""
    is_byte_level = isinstance(
        getattr(getattr(tokenizer, "backend_tokenizer", None), "decoder", None), decoders.ByteLevel
    )
    added = tokenizer.added_tokens_decoder.items() if is_byte_level else ()
    words = {index: token.content for index, token in added if not token.special and not token.content.isascii()}

    def decode(ids: list[int], **options: Any) -> str:
        runs = groupby(ids, words.__contains__)
        return "".join(
            "".join(map(words.__getitem__, run)) if is_word else tokenizer.decode(list(run), **options)
            for is_word, run in runs
        )

    return decode
