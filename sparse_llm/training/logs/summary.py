"""What a run prints as it starts and as it ends."""

import shlex
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from sparse_llm.config.schedule import schedule_warnings
from sparse_llm.config.schema import Config
from sparse_llm.data.corpus import Corpus
from sparse_llm.model.config import EDITED
from sparse_llm.sparsity.controller import target_warning
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.runtime import Runtime, read_runtime
from sparse_llm.training.step.learner import Learner

_MEASURED_CHATS = 10_000
_MANY_PASSES = 4  # up to about here, repeated text teaches nearly as much as new text (Muennighoff et al., 2023)


def opening(learner: Learner, corpus: Corpus, folder: RunFolder) -> str:
    config, world, train, runtime = learner.config, learner.world, learner.config.train, learner.runtime
    ranks = f", {world.size} rank{'s' * (world.size > 1)} with {config.parallel}" if world.has_group else ""
    dtype = str(learner.dtype).removeprefix("torch.")
    compiled = ", compiled" if runtime.compiled else f", eager since {runtime.why_eager}" if runtime.why_eager else ""
    attention = f", attention {runtime.attention}" if world.device.type == "cuda" else ""
    parameters = sum(weight.numel() for weight in learner.model.parameters())
    lines = [
        *(_mixture(config, corpus) if corpus.is_mixed else ()),
        f"Training {parameters:,} parameters for {train.steps:,} steps of "
        f"{train.step_tokens:,} tokens in {folder.path}",
        f"The model is edited, since {runtime.why_edited}; only this code will open it"
        if runtime.why_edited
        else "The model exports to a stock transformers class",
        _method(config),
        *schedule_warnings(config),
        world.rank == 0 and _long_chats(corpus, train.seq_len),
        f"Device {world.device.type}, {dtype}, kernels {runtime.describe_kernels()}{attention}{compiled}{ranks}",
        runtime.kernels != "dense" and target_warning(config.sparsity.target, runtime.max_density),
    ]
    return "\n".join(line for line in lines if isinstance(line, str))


def _long_chats(corpus: Corpus, seq_len: int) -> str | None:
    lengths = corpus.chat_lengths(_MEASURED_CHATS)
    if not (count := sum(length > seq_len + 1 for length in lengths)):
        return None
    return (
        f"Warning: {count:,} of {'the first ' * (len(lengths) >= _MEASURED_CHATS)}{len(lengths):,} chats do not fit "
        f"train.seq_len={seq_len}, so their ends are trained on without their beginnings; the longest has "
        f"{max(lengths):,} tokens."
    )


def _method(config: Config) -> str:
    train, sparsity = config.train, config.sparsity
    ramp = f", rising from 0 over {sparsity.warmup_steps:,} steps" if sparsity.l1 and sparsity.warmup_steps else ""
    target = f", steered to {100 * sparsity.target:.3g}% active" if sparsity.target else ""
    answers = "; loss on the assistant's turns" * (config.data.loss_on == "assistant")
    line = (
        f"Learning rate {train.lr:.3g} with {train.optimizer}; L1 coefficient {sparsity.l1:.3g}{ramp}{target}{answers}"
    )
    is_restart = train.init_from and ramp and not (train.continue_data or train.branch_from)
    return line + (
        ". To keep the source's sparsity at a lower learning rate, use recipe=finetune" if is_restart else ""
    )


def _mixture(config: Config, corpus: Corpus) -> Iterator[str]:
    data, steps = config.data, config.train.steps
    edges = sorted({1, steps + 1, *(step for step in data.stage_starts() if step <= steps)})
    for step in data.stage_starts():
        percentages = ", ".join(f"{100 * share:.3g}%" for share in data.shares(step))
        yield f"From step {step:,}{', after the end of this run,' * (step > steps)} the sources give {percentages}"
    for index, part in enumerate(corpus.parts):
        fraction = sum(data.shares(start)[index] * (end - start) / steps for start, end in pairwise(edges))
        passes = fraction * config.train.steps * config.train.step_tokens / (part.tokens or 1)
        yield f"Source {index} gives {100 * fraction:.3g}% of the tokens, about {passes:,.2f} passes over it"
        if passes > _MANY_PASSES:
            yield (
                f"Warning: source {index} will be repeated about {passes:,.0f} times, and may be memorised; "
                f"lower its weight, or add text."
            )


def closing(folder: RunFolder) -> str:
    lines = _results(row, read_runtime(folder)) if (row := folder.last_metrics()) else []
    return "\n".join(
        [
            *lines,
            f"  model        {folder.model} ({_model_format(folder)})",
            f"  metrics      {folder.metrics}",
            f"  checkpoints  {folder.checkpoints}",
            "Next:",
            f"  {shlex.join([*program(), 'generate', str(folder.path)])}",
            f"  {shlex.join([*program(), 'report', str(folder.path)])}",
        ]
    )


def _model_format(folder: RunFolder) -> str:
    is_edited = EDITED in (folder.model / "config.json").read_text(encoding="utf-8")
    return "edited: open it with sparse_llm.load" if is_edited else "transformers format"


def program() -> list[str]:
    """scripts/quickstart.sh activates its environment only for itself, so the bare name may not be found."""
    script = Path(sys.executable).with_name("sparse-llm")
    if not script.exists():
        return [sys.executable, "-m", "sparse_llm"]
    return [str(script.relative_to(Path.cwd()) if script.parent.parent.is_relative_to(Path.cwd()) else script)]


def _loss(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.3f}"


def _results(row: dict[str, float], runtime: Runtime | None) -> list[str]:
    by_layer = [count for key, count in row.items() if key.startswith("layer_nonzeros/")]
    # Earlier releases counted only in a step's batch, in which a rare neuron passes for dead.
    dead = f", {row['val/dead_fraction']:.1%} dead on held-out text" if "val/dead_fraction" in row else ""
    bpb = f" ({row['val/bpb']:.3f} bits per byte)" if row.get("val/bpb") else ""
    skipped = f", of which {count:,} skipped as not finite" if (count := row.get("optimizer/skipped_steps")) else ""
    empty = f", {row['data/empty_documents']:,} empty documents skipped" if row["data/empty_documents"] else ""
    training = _loss(row.get("loss/ce")) if row.get("data/counted_tokens", 1) else "no counted token"
    why = f": {runtime.describe_kernels()}" if runtime else ""
    return [
        f"Finished {row['step']:,} steps{skipped}.",
        f"  loss         {training} in training, {_loss(row.get('val/ce'))} in validation{bpb}",
        f"  neurons      {row['sparsity/active_fraction']:.1%} active ({row['sparsity/nonzeros']:.1f} per token, from "
        f"{min(by_layer):.1f} to {max(by_layer):.1f} by layer){dead}",
        f"  kernels      {row['kernels/sparse_layers']} of {len(by_layer)} layers ran sparse in the last step{why}",
        f"  data         {row['tokens']:,} tokens, {row['data/epoch']:.2f} passes{empty}",
        *(
            f"  source {index:<5} {row[f'data/share/{index}']:.1%} of them, {row[f'data/passes/{index}']:.2f} passes, "
            f"{_loss(row.get(f'val/ce/{index}'))} in validation"
            for index in range(sum(key.startswith("data/share/") for key in row))
        ),
    ]
