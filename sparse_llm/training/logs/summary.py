"""What a run prints as it starts and as it ends."""

import json
import shlex
import sys
from collections import deque
from pathlib import Path

from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.learner import Learner


def opening(learner: Learner, folder: RunFolder) -> str:
    config, world, train = learner.config, learner.world, learner.config.train
    ranks = f", {world.size} ranks with {config.parallel}" if world.size > 1 else ""
    dtype = str(learner.dtype).removeprefix("torch.")
    return (
        f"Training {learner.model.config.parameters:,} parameters for {train.steps:,} steps of "
        f"{train.step_tokens:,} tokens in {folder.path}\n"
        f"Device {world.device.type}, {dtype}, kernels {config.kernels.backend}{ranks}"
    )


def closing(folder: RunFolder) -> str:
    lines = []
    if folder.metrics.exists():
        with folder.metrics.open() as file:
            lines = [line for row in deque(file, maxlen=1) for line in _results(json.loads(row))]
    return "\n".join(
        [
            *lines,
            f"  model        {folder.model} (transformers format)",
            f"  metrics      {folder.metrics}",
            f"  checkpoints  {folder.checkpoints}",
            "Next:",
            f"  {shlex.join([*_program(), 'generate', str(folder.path)])}",
            f"  {shlex.join([*_program(), 'report', str(folder.path)])}",
        ]
    )


def _program() -> list[str]:
    """scripts/quickstart.sh activates its environment only for itself, so the bare name may not be found."""
    script = Path(sys.executable).with_name("sparse-llm")
    if not script.exists():
        return [sys.executable, "-m", "sparse_llm"]
    return [str(script.relative_to(Path.cwd()) if script.parent.parent.is_relative_to(Path.cwd()) else script)]


def _results(row: dict[str, float]) -> list[str]:
    layers = sum(key.startswith("layer_nonzeros/") for key in row)
    validation = "not finite" if row.get("val/ce") is None else f"{row['val/ce']:.3f}"
    empty = f", {row['data/empty_documents']:,} empty documents skipped" if row["data/empty_documents"] else ""
    return [
        f"Finished {row['step']:,} steps.",
        f"  loss         {row['loss/ce']:.3f} in training, {validation} in validation",
        f"  neurons      {row['sparsity/active_fraction']:.1%} active ({row['sparsity/nonzeros']:.1f} a token), "
        f"{row['sparsity/dead_fraction']:.1%} dead",
        f"  kernels      {row['kernels/sparse_layers']} of {layers} layers ran sparse in the last step",
        f"  data         {row['tokens']:,} tokens, {row['data/epoch']:.2f} passes{empty}",
    ]
