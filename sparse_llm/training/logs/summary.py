"""What a run prints as it starts and as it ends."""

import shlex
import sys
from pathlib import Path

from sparse_llm.data.corpus import Corpus
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config
from sparse_llm.training.learner import Learner
from sparse_llm.training.setup import Setup, read_setup

_MANY_PASSES = 4  # up to about here, repeated text teaches nearly as much as new text (Muennighoff et al., 2023)


def mixture(config: Config, corpus: Corpus) -> str:
    lines = []
    for index, (part, share) in enumerate(zip(corpus.parts, corpus.shares, strict=True)):
        passes = share * config.train.steps * config.train.step_tokens / (part.tokens or 1)
        lines.append(f"Source {index} gives {100 * share:.3g}% of the tokens, about {passes:,.2f} passes over it")
        if passes > _MANY_PASSES:
            lines.append(
                f"Warning: source {index} will be repeated about {passes:,.0f} times, and may be learned by heart; "
                f"lower its weight, or add text."
            )
    return "\n".join(lines)


def opening(learner: Learner, folder: RunFolder) -> str:
    config, world, train = learner.config, learner.world, learner.config.train
    ranks = f", {world.size} ranks with {config.parallel}" if world.size > 1 else ""
    setup, dtype = learner.setup, str(learner.dtype).removeprefix("torch.")
    compiled = ", compiled" if setup.compiled else f", eager since {setup.why_eager}" if setup.why_eager else ""
    attention = f", attention {setup.attention}" if world.device.type == "cuda" else ""
    warning = setup.target_warning(config.sparsity.target)
    return (
        f"Training {learner.model.config.parameters:,} parameters for {train.steps:,} steps of "
        f"{train.step_tokens:,} tokens in {folder.path}\n"
        f"Device {world.device.type}, {dtype}, kernels {setup.describe_kernels()}{attention}{compiled}{ranks}"
    ) + (f"\n{warning}" if warning else "")


def closing(folder: RunFolder) -> str:
    lines = _results(row, read_setup(folder)) if (row := folder.last_metrics()) else []
    return "\n".join(
        [
            *lines,
            f"  model        {folder.model} (transformers format)",
            f"  metrics      {folder.metrics}",
            f"  checkpoints  {folder.checkpoints}",
            "Next:",
            f"  {shlex.join([*program(), 'generate', str(folder.path)])}",
            f"  {shlex.join([*program(), 'report', str(folder.path)])}",
        ]
    )


def program() -> list[str]:
    """scripts/quickstart.sh activates its environment only for itself, so the bare name may not be found."""
    script = Path(sys.executable).with_name("sparse-llm")
    if not script.exists():
        return [sys.executable, "-m", "sparse_llm"]
    return [str(script.relative_to(Path.cwd()) if script.parent.parent.is_relative_to(Path.cwd()) else script)]


def _loss(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.3f}"


def _results(row: dict[str, float], setup: Setup | None) -> list[str]:
    layers = sum(key.startswith("layer_nonzeros/") for key in row)
    skipped = f", of which {count:,} skipped as not finite" if (count := row.get("optimizer/skipped_steps")) else ""
    empty = f", {row['data/empty_documents']:,} empty documents skipped" if row["data/empty_documents"] else ""
    why = f": {setup.describe_kernels()}" if setup else ""
    return [
        f"Finished {row['step']:,} steps{skipped}.",
        f"  loss         {_loss(row.get('loss/ce'))} in training, {_loss(row.get('val/ce'))} in validation",
        f"  neurons      {row['sparsity/active_fraction']:.1%} active ({row['sparsity/nonzeros']:.1f} a token), "
        f"{row['sparsity/dead_fraction']:.1%} dead",
        f"  kernels      {row['kernels/sparse_layers']} of {layers} layers ran sparse in the last step{why}",
        f"  data         {row['tokens']:,} tokens, {row['data/epoch']:.2f} passes{empty}",
        *(
            f"  source {index:<5} {row[f'data/share/{index}']:.1%} of them, {row[f'data/passes/{index}']:.2f} passes, "
            f"{_loss(row.get(f'val/ce/{index}'))} in validation"
            for index in range(sum(key.startswith("data/share/") for key in row))
        ),
    ]
