"""Writes a model as a GGUF file, for which llama.cpp computes the same function as transformers."""

import contextlib
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from sparse_llm.model.config import ModelConfig, ModelError
from sparse_llm.storage.huggingface import our_config, sliding_window
from sparse_llm.storage.pretrained import Stored
from sparse_llm.storage.weights import Weight

logger = logging.getLogger(__name__)

# llama.cpp's `llama` always uses SiLU. This mixture of experts uses gated ReLU, and with one expert it is our MLP.
_RELU_ARCHITECTURE = "smallthinker"
_ARCHITECTURES = {"relu": _RELU_ARCHITECTURE, "silu": None}  # by activation; None is the family's own


def _architecture(stock: Any, shape: ModelConfig) -> str:
    is_relu, window = _ARCHITECTURES.get(shape.activation) == _RELU_ARCHITECTURE, sliding_window(stock)
    scaling = stock.rope_parameters["rope_type"]
    name = _RELU_ARCHITECTURE if is_relu else "qwen3" if shape.qk_norm else "qwen2" if shape.qkv_bias else "llama"
    unsupported = {
        "a non-gated MLP": not shape.gated,
        f"the activation {shape.activation}": shape.activation not in _ARCHITECTURES,
        "both ReLU and QK-norm": is_relu and shape.qk_norm,
        f"{shape.activation} and RoPE scaling of the type llama3": scaling == "llama3" and name != "llama",
        "biases and a head size of its own": name == "qwen2" and shape.head_size,
        f"a sliding window of {window} tokens": window and window < stock.max_position_embeddings,
    }
    may_be_silu = (shape.activation, shape.gated) in (("relu", True), ("relu2", False))
    for feature, present in unsupported.items():
        if present:
            raise ModelError(
                f"GGUF cannot express this model: we know of no architecture in llama.cpp for one with {feature}. "
                f"{'Try --as-silu, or export' if may_be_silu else 'Export'} it with --format safetensors."
            )
    if is_relu and shape.qkv_bias:
        logger.warning(
            "Warning: this model's attention biases need llama.cpp build 9222 or so. Ollama 0.24, and builds up to at "
            "least 8646, refuse the file; --as-silu writes one that they read."
        )
    return name


def _add_shape(writer: gguf.GGUFWriter, shape: ModelConfig, context: int) -> None:
    assert shape.vocab_size is not None
    writer.add_vocab_size(shape.vocab_size)
    writer.add_context_length(context)
    writer.add_block_count(shape.layers)
    writer.add_embedding_length(shape.hidden_size)
    writer.add_feed_forward_length(shape.neurons)
    writer.add_head_count(shape.heads)
    writer.add_head_count_kv(shape.key_value_heads)
    writer.add_key_length(shape.head_dim)
    writer.add_value_length(shape.head_dim)
    writer.add_layer_norm_rms_eps(shape.norm_eps)
    writer.add_rope_dimension_count(shape.head_dim)
    writer.add_rope_freq_base(shape.rope_theta)
    if shape.rope_scaling and shape.rope_scaling["rope_type"] == "linear":
        writer.add_rope_scaling_type(gguf.RopeScalingType.LINEAR)
        writer.add_rope_scaling_factor(shape.rope_scaling["factor"])
    if writer.arch == _RELU_ARCHITECTURE:
        writer.add_expert_count(1)
        writer.add_expert_used_count(1)
        writer.add_expert_feed_forward_length(shape.neurons)
        writer.add_expert_gating_func(gguf.ExpertGatingFuncType.SOFTMAX)


def _interleave_rope_pairs(weight: Weight, head_size: int) -> torch.Tensor:
    """llama.cpp's `llama` applies RoPE to adjacent pairs.

    Its other architectures, like transformers, pair up the two halves of a head.
    """
    return weight.read().unflatten(0, (-1, 2, head_size // 2)).transpose(1, 2).flatten(0, 2)


def _tensors(stored: Stored, shape: ModelConfig, architecture: str) -> dict[str, Weight]:
    # Qwen3's map covers all our tensors.
    names, tensors = gguf.get_tensor_name_map(gguf.MODEL_ARCH.QWEN3, shape.layers), {}
    for key, weight in stored.weights.items():
        name = str(names.get_name(key, try_suffixes=(".weight", ".bias")))
        if architecture == "llama" and key.endswith(("q_proj.weight", "k_proj.weight")):
            weight = Weight(weight.shape, partial(_interleave_rope_pairs, weight, shape.head_dim))
        elif architecture == _RELU_ARCHITECTURE and ".mlp." in key:
            name, weight = name.replace(".weight", "_exps.weight"), Weight((1, *weight.shape), weight.read)
        tensors[name] = weight
    if architecture == _RELU_ARCHITECTURE:
        router = Weight((1, shape.hidden_size), partial(torch.zeros, shape.hidden_size))
        tensors |= {f"blk.{layer}.ffn_gate_inp.weight": router for layer in range(shape.layers)}
    if stored.config.rope_parameters["rope_type"] == "llama3":
        unscaled = shape.rope_theta ** -(torch.arange(0, shape.head_dim, 2) / shape.head_dim)
        factors = unscaled / ROPE_INIT_FUNCTIONS["llama3"](stored.config)[0]
        tensors["rope_freqs.weight"] = Weight(tuple(factors.shape), factors.float)
    return tensors


def write_gguf(stored: Stored, path: Path, kind: str, describe: Callable[[gguf.GGUFWriter], object]) -> None:
    """Writes the file one tensor at a time.

    `kind` is ggml's type for the matrices, such as Q8_0, and `describe` adds the name and the tokenizer.
    """
    shape = our_config(stored.config, stored.source)
    writer = gguf.GGUFWriter(path, _architecture(stored.config, shape))
    _add_shape(writer, shape, stored.config.max_position_embeddings)
    writer.add_file_type(gguf.LlamaFileType["ALL_F32" if kind == "F32" else f"MOSTLY_{kind}"])
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    describe(writer)

    tensors, wanted = _tensors(stored, shape, writer.arch), gguf.GGMLQuantizationType[kind]
    block, types = gguf.GGML_QUANT_SIZES[wanted][0], dict.fromkeys(tensors, gguf.GGMLQuantizationType.F32)
    matrices = [name for name, weight in tensors.items() if len(weight.shape) > 1 and "gate_inp" not in name]
    if uneven := [name for name in matrices if tensors[name].shape[-1] % block]:
        raise ModelError(
            f"{kind} takes rows in blocks of {block}, and those of {uneven[0]} have {tensors[uneven[0]].shape[-1]} "
            f"values; use --dtype bf16 or fp32."
        )
    types |= dict.fromkeys(matrices, wanted)
    if kind == "Q4_0":  # llama-quantize also keeps the LM head wider, as it suffers most from 4 bits
        types["output.weight" if "output.weight" in tensors else "token_embd.weight"] = gguf.GGMLQuantizationType.Q8_0
    for name, weight in tensors.items():
        in_bytes = gguf.quant_shape_to_byte_shape(weight.shape, types[name])
        writer.add_tensor_info(name, in_bytes, np.dtype(np.uint8), int(np.prod(in_bytes)), types[name])
    with contextlib.closing(writer):
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        assert writer.fout is not None
        (file,) = writer.fout
        writer.write_padding(file, file.tell())
        for name, weight in tensors.items():
            # Not by the writer, which uses NumPy's `tofile`: that does not report a full disk at the end of an array.
            file.write(np.ascontiguousarray(gguf.quantize(weight.read().float().numpy(), types[name])).data)
            writer.write_padding(file, file.tell())
