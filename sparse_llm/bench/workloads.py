"""Blocks and models with random weights, a stated density, and the uneven activity of trained ones.

Some neurons fire often (hot neurons) and most rarely. One token in a hundred activates ten times the mean number of
neurons, and in a synthetic block one token in 256 activates a fifth of all neurons.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_llm.model.config import ModelConfig
from sparse_llm.ops.dense import Weights
from sparse_llm.storage.huggingface import stock_config

PAPER_DENSITY, GROUPED_DENSITY = 29 / 5632, 1 / 8
_NEURON_SPREAD = 0.6  # of each neuron's own offset, in standard deviations of the scores
_HEAVY_EVERY = 100
_HEAVIEST_EVERY, _HEAVIEST_FRACTION = 256, 0.2


class Block(NamedTuple):
    x: Tensor
    gate: Tensor | None
    up: Tensor
    down: Tensor

    def to(self, device: torch.device, dtype: torch.dtype) -> "Block":
        return Block(*(tensor if tensor is None else tensor.to(device, dtype) for tensor in self))  # type: ignore[arg-type]

    @property
    def group(self) -> int:
        return Weights(*self[1:]).group

    def mean_nonzeros(self) -> float:
        return self.group * int(torch.count_nonzero(self.x @ Weights(*self[1:]).first.T > 0)) / len(self.x)


def _token_counts(tokens: int, nonzeros: float, neurons: int, generator: torch.Generator) -> Tensor:
    relative = torch.empty(tokens).log_normal_(0, 0.5, generator=generator)
    relative /= relative.mean()
    relative[_HEAVY_EVERY // 2 :: _HEAVY_EVERY] = 11
    counts = relative / relative.mean() * nonzeros
    # These overflow every tile. They take at most a sixth of all activity.
    heaviest = slice(_HEAVIEST_EVERY // 2, None, _HEAVIEST_EVERY)
    level = max(nonzeros, min(_HEAVIEST_FRACTION * neurons, nonzeros * _HEAVIEST_EVERY / 6))
    for _ in range(50):  # redistributes the excess of tokens that are clamped at `neurons`
        counts = (counts * nonzeros / counts.mean()).clamp(max=neurons)
        counts[heaviest] = level
    return counts.round().long()


def synthetic_block(tokens: int, hidden: int, neurons: int, nonzeros: float, gated: bool, group: int = 1) -> Block:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(tokens, hidden, generator=generator)
    first, second, down = (torch.randn(neurons, hidden, generator=generator) / hidden**0.5 for _ in range(3))
    first, neurons, nonzeros = first[: neurons // group], neurons // group, nonzeros / group
    # Feature 0 carries each neuron's offset, and feature 1 each token's threshold.
    x[:, 0], x[:, 1] = 1, 0
    first[:, 0], first[:, 1] = _NEURON_SPREAD * torch.randn(neurons, generator=generator), -1
    for rows, counts in zip(
        x.split(1024), _token_counts(tokens, nonzeros, neurons, generator).split(1024), strict=True
    ):
        ranked = (rows @ first.T).sort(descending=True).values
        ranked = torch.column_stack([ranked[:, 0] + 1, ranked, ranked[:, -1] - 1])
        rows[:, 1] = ranked.gather(1, torch.column_stack([counts, counts + 1])).mean(1)
    return Block(x, first, second, down) if gated else Block(x, None, first, down)


@torch.no_grad()
def synthetic_model(config: ModelConfig, density: float, seq_len: int, device: torch.device) -> Any:
    """A stock transformers model, in fp32."""
    from transformers import AutoConfig, AutoModelForCausalLM

    torch.manual_seed(0)
    with device:
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**stock_config(config, seq_len))).eval()
    # Feature 0 of the residual stream is left as the embedding set it, and acts as the token's threshold.
    embedding = model.model.embed_tokens.weight.normal_()
    embedding[:, 0] = 4 * torch.empty_like(embedding[:, 0]).log_normal_(0, 0.07)
    embedding[::_HEAVY_EVERY, 0] = 4 * 0.6
    if not config.tie_embeddings:
        model.lm_head.weight.normal_()

    def calibrate(mlp: Any, inputs: tuple[Tensor]) -> None:
        x, weight = inputs[0].flatten(0, 1), getattr(mlp, "gate_proj", mlp.up_proj).weight
        first = weight[:: config.gate_group]
        first[:, 0] = 0
        scores = x @ first.T / x[:, :1]
        first[:, 0] = _NEURON_SPREAD * scores.std() * torch.randn_like(first[:, 0])
        scores = (scores + first[:, 0]).flatten()
        first[:, 0] -= scores.kthvalue(max(1, round((1 - density) * len(scores)))).values
        weight.copy_(first.repeat_interleave(config.gate_group, 0))

    hooks = []
    for layer in model.model.layers:
        layer.self_attn.o_proj.weight.mul_(0.1)[0] = 0  # scaled, or attention would make all tokens alike
        layer.mlp.down_proj.weight[0] = 0
        hooks.append(layer.mlp.register_forward_pre_hook(calibrate))
    model.model(torch.randint(len(embedding), (1, min(seq_len, 256)), device=device))
    for hook in hooks:
        hook.remove()
    return model
