"""Pretrain language models with sparse MLP activations, and run them through sparse kernels."""

import importlib
import sys
from typing import Any

from sparse_llm.moved import MovedModules

__version__ = "0.1.0"

_HOMES = {
    "load_config": "sparse_llm.config.resolve",
    "train": "sparse_llm.training.api",
    "load": "sparse_llm.loading",
    "use_kernels": "sparse_llm.swap.swap",
    "layer_stats": "sparse_llm.swap.l1_loss",
    "register_activation": "sparse_llm.sparsity.activations",
    "register_penalty": "sparse_llm.sparsity.penalties",
    "register_optimizer": "sparse_llm.plugins",
    "SparseLlmError": "sparse_llm.errors",
}
sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `sparse-llm --help` does not wait for torch.
    if name == "ops":
        return importlib.import_module("sparse_llm.ops")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'sparse_llm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, "ops"})
