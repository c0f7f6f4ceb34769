"""The memory that a run needs on each device while every layer is dense, and the settings with which it would fit."""

import itertools
from dataclasses import replace
from typing import Any

from sparse_llm.config.schema import Config
from sparse_llm.errors import RunError

GIB = 2**30
_USABLE = 0.92  # the rest goes to the CUDA context, NCCL's buffers and the allocator's gaps


def estimate(config: Config, ranks: int) -> tuple[float, float]:
    """GiB for the weights, gradients and optimiser, and GiB for the activations. `model.vocab_size` must be set."""
    tokens = config.train.accumulation(ranks)[1] * config.train.seq_len
    return _state_bytes(config, ranks) / GIB, _activation_bytes(config, tokens) / GIB


def fits(config: Config, ranks: int, room: float) -> bool:
    return sum(estimate(config, ranks)) <= _USABLE * room


def check_memory(config: Config, ranks: int, room: float) -> str | None:
    """Raises if the state alone cannot fit in `room` GiB. Activations are a rougher guess, and give a warning."""
    if fits(config, ranks, room):
        return None
    state, activations = estimate(config, ranks)
    problem = f"The run needs about {state + activations:.3g} GiB per device, which has {room:.3g}"
    if state > room:
        raise RunError(f"{problem}. {advice(config, ranks, room)}")
    return f"{problem}, so it may run out of memory. {advice(config, ranks, room)}"


def advice(config: Config, ranks: int, room: float) -> str:
    overrides = fitting_overrides(config, ranks, room)
    return f"This should fit: {' '.join(overrides)}" if overrides else "Use more or larger devices, or a smaller model."


def fitting_overrides(config: Config, ranks: int, room: float) -> list[str]:
    """The first that fit: sharding costs least speed, then smaller micro-batches, then activation checkpointing."""
    train = config.train
    rows = train.accumulation(ranks)[1]
    sizes = [size for size in micro_batch_sizes(config, ranks) if size <= rows]
    parallels: list[Any] = [config.parallel, *(["fsdp"] if ranks > 1 else [])]
    for recompute, size, parallel in itertools.product((train.activation_checkpointing, True), sizes, parallels):
        tried = replace(train, micro_batch_size=size, activation_checkpointing=recompute)
        if fits(replace(config, parallel=parallel, train=tried), ranks, room):
            changes = {
                f"parallel={parallel}": parallel != config.parallel,
                f"train.micro_batch_size={size}": size != rows,
                "train.activation_checkpointing=true": recompute != train.activation_checkpointing,
            }
            return [override for override, changed in changes.items() if changed]
    return []


def micro_batch_sizes(config: Config, ranks: int) -> list[int]:
    """Those that divide a rank's part of the batch, largest first."""
    per_rank = config.train.batch_size // ranks
    return [size for size in range(per_rank, 0, -1) if per_rank % size == 0]


def checkpoint_bytes(config: Config) -> int:
    """In fp32: the weights, and AdamW's two moments or Muon's one."""
    shape = config.model
    return 12 * shape.parameters - 4 * shape.layers * shape.block_parameters * (config.train.optimizer == "muon")


def _value_bytes(config: Config) -> int:
    return 4 if config.train.dtype == "fp32" else 2


def _state_bytes(config: Config, ranks: int) -> float:
    shape, width = config.model, _value_bytes(config)
    state = checkpoint_bytes(config) + 4 * shape.parameters  # and the gradients
    if config.parallel == "ddp" or ranks == 1:
        return state + (2 * shape.parameters if width == 2 else 0)  # the bf16 copies
    shards = config.train.shards(ranks) if config.parallel == "hsdp" else ranks
    # Gathered at any one time, with their gradients: the embeddings, one block and the next.
    gathered = shape.parameters - (shape.layers - min(shape.layers, 2)) * shape.block_parameters
    return state / shards + (width + 4) * gathered


def _activation_bytes(config: Config, tokens: int) -> float:
    shape, width, hidden = config.model, _value_bytes(config), config.model.hidden_size
    attention = 2 * (shape.heads + shape.key_value_heads) * shape.head_dim
    # For a token: two norms' inputs and intermediates in fp32; their outputs, attention's tensors and the MLP's.
    block = 16 * hidden + width * (2 * hidden + attention + (3 if shape.gated else 1) * shape.neurons)
    block += 4 * attention * shape.qk_norm
    kept = shape.layers * 4 * hidden + block if config.train.activation_checkpointing else shape.layers * block
    # One chunk's logits and their gradient. The eager loss also has them in fp32; the compiled one has larger chunks.
    logits = tokens * (shape.vocab_size or 0)
    chunk = (4 + 2 * width) * min(logits, 2**27) if config.train.compile is False else 2 * width * min(logits, 2**29)
    is_weighted = bool(config.sparsity.balance or config.sparsity.weight_by_norm)  # each layer scales `up` and `down`
    scaled = (
        is_weighted
        * 2
        * width
        * hidden
        * shape.neurons
        * (1 if config.train.activation_checkpointing else shape.layers)
    )
    return tokens * (kept + block) + 4 * shape.embedding_parameters + chunk + scaled  # a block more, for the backward
