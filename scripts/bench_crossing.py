"""At which size a training step of the study's sparse MLP is faster than that of the dense MLP of the same loss.

usage: python scripts/bench_crossing.py [DENSE_WIDTH]

DENSE_WIDTH is the width at which SwiGLU matches the 1,024 neurons of `recipe=frontier`; 344 by default. Both grow in
proportion to the hidden size, and the weights are random. The forward and backward passes take a time per token, and
Muon a time per step, so the two are timed apart. Each ratio is over the faster of eager and compiled SwiGLU.
"""

import sys
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from tabulate import tabulate
from torch import Tensor

from sparse_llm.bench.race import Benchmark, Case, Contender
from sparse_llm.bench.workloads import synthetic_block
from sparse_llm.ops import bf16_is_fast, sparse_mlp
from sparse_llm.ops.native.hardware import describe_hardware, keep_freed_memory
from sparse_llm.training.step.muon import orthogonalise

TOKENS, ACTIVE, CPU = 4096, 0.019, torch.device("cpu")


def swiglu(x: Tensor, gate: Tensor, up: Tensor, down: Tensor) -> Tensor:
    return (F.silu(F.linear(x, gate)) * F.linear(x, up)) @ down


def relu(backend: str, x: Tensor, gate: Tensor, up: Tensor, down: Tensor) -> Tensor:
    return sparse_mlp(x, gate, up, down, backend)[0]


def passes(mlp: Callable[..., Tensor], hidden: int, neurons: int, dtype: torch.dtype) -> Contender:
    block = synthetic_block(TOKENS, hidden, neurons, ACTIVE * neurons, gated=True).to(CPU, dtype)
    tensors, grad = [tensor.requires_grad_() for tensor in block if tensor is not None], torch.randn_like(block.x)
    return lambda: torch.autograd.grad(mlp(*tensors), tensors, grad)


def muon(hidden: int, neurons: int, dtype: torch.dtype) -> Contender:
    updates = torch.randn(3, neurons, hidden, dtype=dtype)
    return lambda: [orthogonalise(matrix, (3.4445, -4.775, 2.0315), 5, 1e-7) for matrix in updates]


def measure(scale: int, width: int, dtype: torch.dtype) -> list[object]:
    hidden, neurons, dense = 96 * scale, 1024 * scale, 16 * round(width * scale / 16)
    contenders = {
        "eager": passes(swiglu, hidden, dense, dtype),
        "compiled": passes(torch.compile(swiglu, dynamic=False), hidden, dense, dtype),
        "sparse": passes(partial(relu, "cpu"), hidden, neurons, dtype),
        "dense start": passes(partial(relu, "dense"), hidden, neurons, dtype),
        "Muon, sparse": muon(hidden, neurons, dtype),
        "Muon, SwiGLU": muon(hidden, dense, dtype),
    }
    eager, compiled, sparse, start, wide, narrow = Benchmark(CPU, rounds=7).run(Case("step", TOKENS, contenders))
    saved = min(eager.median_ms, compiled.median_ms) - sparse.median_ms
    tokens = f"{TOKENS * (wide.median_ms - narrow.median_ms) / saved:,.0f}" if saved > 0 else "never"
    return [dtype, hidden, neurons, dense, *(1 / (row.speedup or float("nan")) for row in (sparse, start)), tokens]


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        sys.exit(__doc__)
    keep_freed_memory()
    width = int(sys.argv[1]) if len(sys.argv) > 1 else 344
    dtypes = [torch.bfloat16] * bf16_is_fast(CPU) + [torch.float32]
    rows = [measure(scale, width, dtype) for dtype in dtypes for scale in (1, 2, 4, 8)]
    print(describe_hardware(CPU), end="\n\n")
    headers = ["", "hidden size", "neurons", "SwiGLU", "sparse passes", "dense start", "tokens a step that repay Muon"]
    print(tabulate(rows, headers, "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
