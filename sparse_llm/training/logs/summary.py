"""What a run prints as it starts and as it ends."""

import shlex
import sys
from pathlib import Path

from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.learner import Learner
from sparse_llm.training.setup import Setup, read_setup


def opening(learner: Learner, folder: RunFolder) -> str:
    config, world, train = learner.config, learner.world, learner.config.train
    ranks = f", {world.size} ranks with {config.parallel}" if world.size > 1 else ""
    setup, dtype = learner.setup, str(learner.dtype).removeprefix("torch.")
    compiled = ", compiled" if setup.compiled else f", eager since {setup.why_eager}" if setup.why_eager else ""
    return (
        f"Training {learner.model.config.parameters:,} parameters for {train.steps:,} steps of "
        f"{train.step_tokens:,} tokens in {folder.path}\n"
        f"Device {world.device.type}, {dtype}, kernels {setup.describe_kernels()}{compiled}{ranks}"
    )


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


def _results(row: dict[str, float], setup: Setup | None) -> list[str]:
    layers = sum(key.startswith("layer_nonzeros/") for key in row)
    training, validation = (
        "not finite" if row.get(key) is None else f"{row[key]:.3f}" for key in ("loss/ce", "val/ce")
    )
    skipped = f", of which {count:,} skipped as not finite" if (count := row.get("optimizer/skipped_steps")) else ""
    empty = f", {row['data/empty_documents']:,} empty documents skipped" if row["data/empty_documents"] else ""
    why = f": {setup.describe_kernels()}" if setup else ""
    return [
        f"Finished {row['step']:,} steps{skipped}.",
        f"  loss         {training} in training, {validation} in validation",
        f"  neurons      {row['sparsity/active_fraction']:.1%} active ({row['sparsity/nonzeros']:.1f} a token), "
        f"{row['sparsity/dead_fraction']:.1%} dead",
        f"  kernels      {row['kernels/sparse_layers']} of {layers} layers ran sparse in the last step{why}",
        f"  data         {row['tokens']:,} tokens, {row['data/epoch']:.2f} passes{empty}",
    ]
