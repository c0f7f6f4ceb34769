"""Layer-wise distillation before step 1: trains each ReLU MLP so that its block's output matches the source's.

Only one block is held at a time. Its target is the source's residual stream, so it also corrects earlier blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.config.schema import Config
from sparse_llm.data.corpus import Corpus
from sparse_llm.data.flags import ID_BITS
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.mlp import Mlp
from sparse_llm.model.rope import rope_table
from sparse_llm.model.transformer import Block
from sparse_llm.ops import Plan
from sparse_llm.sparsity.activations import build_activation
from sparse_llm.storage.source_model import SourceModel

_TOKENS_PER_STEP = 256
_LEARNING_RATE = 0.03  # relative to a weight's RMS, so that it suits any model
_SOFTNESS = 0.1  # of the step that stands in for "active", in standard deviations of the scores
_FIRST_PENALTY = 0.2  # as a fraction of the error
_PROPORTIONAL, _INTEGRAL = 2.0, 30.0  # the second is for the whole fit


def distillation_rows(config: Config, corpus: Corpus, position: dict[str, Any] | None) -> Tensor:
    """The run's own first rows, which training then reads too."""
    train, count = config.train, math.ceil(config.sparsity.fit_tokens / config.train.seq_len)
    with corpus.batches(seed=train.seed, batch_size=train.batch_size, seq_len=train.seq_len, state=position) as batches:
        return (
            torch.cat([batch.tokens for batch in islice(batches, math.ceil(count / train.batch_size))])[:count, :-1]
            & ID_BITS
        )


def distill_mlps(
    source: SourceModel, shape: ModelConfig, rows: Tensor, config: Config, device: torch.device
) -> Iterator[tuple[dict[str, Tensor], str]]:
    """Each layer's new weights, and a line about them."""
    teacher_shape = replace(shape, activation=source.shape.activation, activation_args=source.shape.activation_args)
    generator = torch.Generator().manual_seed(config.train.seed)
    rope = rope_table(shape, rows.shape[1], device)
    theirs = F.embedding(rows, dict(source.weights(["embedding"], shape))["embedding"].float()).to(device)
    ours, size = theirs.clone(), config.train.micro_batch_size
    for layer in range(shape.layers):
        prefix = f"blocks.{layer}."
        with device, torch.no_grad():
            block = Block(teacher_shape).to(device).eval()
            for name, weight in source.weights([prefix + name for name, _ in block.named_parameters()], teacher_shape):
                block.get_parameter(name.removeprefix(prefix)).copy_(weight)
            for teacher, own in zip(theirs.split(size), ours.split(size), strict=True):
                teacher.copy_(block(teacher, rope, None, Plan())[0])
                own += block.attention(block.attention_norm(own), rope, None)
            inputs = block.mlp_norm(ours)
        block.mlp.activation = build_activation(shape.activation)
        # A few tokens have a stream hundreds of times larger than the rest, and would be all that is fitted.
        sizes = theirs.square().sum(-1).flatten()
        _fit(block.mlp, inputs.flatten(0, 1), (theirs - ours).flatten(0, 1), sizes, config, generator)
        active = 0.0
        with torch.no_grad():
            for own, x in zip(ours.split(size), inputs.split(size), strict=True):
                y, stats = block.mlp(x, Plan())
                own += y
                active += float(stats.nonzeros.sum()) / rows.numel() / shape.neurons
        error = float(((ours - theirs).square().sum(-1).flatten() / sizes).mean().sqrt())
        weights = {f"{prefix}mlp.{name}": weight.detach().cpu() for name, weight in block.mlp.named_parameters()}
        yield weights, f"Fitted layer {layer + 1}/{shape.layers}: {active:.1%} active, output off by {error:.1%}"


def _fit(mlp: Mlp, inputs: Tensor, wanted: Tensor, sizes: Tensor, config: Config, generator: torch.Generator) -> None:
    """Adam on the relative error, with a penalty on the count of active neurons, steered to `sparsity.target`."""
    groups = [
        {"params": [weight], "size": float(weight.detach().square().mean().sqrt())} for weight in mlp.parameters()
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.95), eps=1e-12, fused=True)
    orders = (torch.randperm(len(inputs), generator=generator) for _ in range(config.sparsity.fit_passes))
    steps = torch.cat(list(orders)).to(inputs.device).split(_TOKENS_PER_STEP)
    target, first, integral = config.sparsity.target, None, 0.0
    seen: list[Tensor] = []
    for step, tokens in enumerate(steps):
        progress, x = step / len(steps), inputs[tokens]
        with mlp.activation.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs)):
            hidden, scores = mlp.hidden(x), seen.pop()
        loss = ((hidden @ mlp.down - wanted[tokens]).square().sum(1) / sizes[tokens]).mean()
        if target is not None:
            active = max(float((scores > 0).float().mean()), 1e-6)
            first = first or max(active, target)
            excess = max(-1.0, min(math.log(active / (first * (target / first) ** min(1, 2 * progress))), 1.0))
            integral += _INTEGRAL * excess / len(steps)
            count = torch.sigmoid(scores / (_SOFTNESS * scores.detach().std())).mean()
            loss = loss + _FIRST_PENALTY * math.exp(integral + _PROPORTIONAL * excess) * loss.detach() * count / active
        loss.backward()
        for group in optimizer.param_groups:
            group["lr"] = _LEARNING_RATE * group["size"] * min((step + 1) / 4, 1, 2 * (1 - progress))
        optimizer.step()
        optimizer.zero_grad()
