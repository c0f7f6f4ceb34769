"""The sparse MLP as torch ops, and the choice, building and loading of its kernels."""

from sparse_llm.ops.adaptive import AdaptiveMlp
from sparse_llm.ops.dense import MlpStats
from sparse_llm.ops.mlp import planned_mlp, sparse_mlp
from sparse_llm.ops.native.build import KernelError
from sparse_llm.ops.native.hardware import bf16_is_fast
from sparse_llm.ops.plan import Plan, Planner

__all__ = ["AdaptiveMlp", "KernelError", "MlpStats", "Plan", "Planner", "bf16_is_fast", "planned_mlp", "sparse_mlp"]
