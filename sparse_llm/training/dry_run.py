"""`train.dry_run`: what a run would take, by arithmetic alone. It loads neither torch nor any data."""

from dataclasses import replace

from sparse_llm.model.config import ModelConfig
from sparse_llm.training.config import Config

_GIB = 2**30


def estimate(config: Config, shape: ModelConfig, ranks: int) -> tuple[float, float]:
    """The GiB that a device needs for weights, gradients and the optimiser, and for activations."""
    tokens = config.train.accumulation(ranks)[1] * config.train.seq_len
    return _state_bytes(config, shape, ranks) / _GIB, _activation_bytes(config, shape, tokens) / _GIB


def describe_run(config: Config, ranks: int, known_vocab_size: int | None = None) -> str:
    train, vocab_size = config.train, config.model.vocab_size or known_vocab_size
    shape = replace(config.model, vocab_size=vocab_size or config.data.vocab_size)
    assumed = ""
    if vocab_size is None and (config.data.tokenizer or train.init_from):
        assumed = f" (taking a vocabulary of {shape.vocab_size:,}; set model.vocab_size to your tokenizer's)"
    micro_batches, rows = train.accumulation(ranks)
    state, activations = estimate(config, shape, ranks)
    optimizer = "Muon" if train.optimizer == "muon" else "AdamW"
    return "\n".join(
        [
            f"folder        {config.folder}",
            f"parameters    {shape.parameters:,}{assumed}",
            f"tokens        {train.steps * train.step_tokens:,} in {train.steps:,} steps of {train.step_tokens:,}",
            f"accumulation  {micro_batches} micro-batches of {rows} sequences on each of {ranks} rank(s)",
            f"memory        about {state + activations:.2f} GiB a device with {config.parallel}: "
            f"{state:.2f} for weights, gradients and {optimizer}, {activations:.2f} for activations",
            f"              (estimated for {'fp32' if train.dtype == 'fp32' else 'bf16'}, while every layer is dense)",
        ]
    )


def _width(config: Config) -> int:
    return 4 if config.train.dtype == "fp32" else 2


def _state_bytes(config: Config, shape: ModelConfig, ranks: int) -> float:
    state = 16 * shape.parameters  # the weight, its gradient and two moments, in fp32
    if config.train.optimizer == "muon":
        state -= 4 * shape.layers * shape.block_parameters  # it has one
    if config.parallel == "ddp" or ranks == 1:
        return state + (2 * shape.parameters if _width(config) == 2 else 0)  # autocast's copies
    shards = config.train.shards(ranks) if config.parallel == "hsdp" else ranks
    # Gathered at any one time, with their gradients: the embeddings, one block and the next.
    gathered = shape.parameters - (shape.layers - min(shape.layers, 2)) * shape.block_parameters
    return state / shards + (_width(config) + 4) * gathered


def _activation_bytes(config: Config, shape: ModelConfig, tokens: int) -> float:
    width, hidden = _width(config), shape.hidden_size
    attention = 2 * (shape.heads + shape.key_value_heads) * shape.head_dim
    # For a token: two norms' inputs and intermediates in fp32; their outputs, attention's tensors and the MLP's.
    block = 16 * hidden + width * (2 * hidden + attention + (3 if shape.gated else 1) * shape.neurons)
    block += 4 * attention * shape.qk_norm
    kept = shape.layers * 4 * hidden + block if config.train.activation_checkpointing else shape.layers * block
    assert shape.vocab_size is not None
    loss = 4 * shape.embedding_parameters + (4 + 2 * width) * min(tokens * shape.vocab_size, 2**27)
    return tokens * (kept + block) + loss  # one block more, for the backward pass's own tensors
