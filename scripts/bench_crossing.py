"""From which hidden size a training step of the study's sparse MLP is faster than the dense MLP of the same loss.

usage: python scripts/bench_crossing.py [DENSE_WIDTH]

DENSE_WIDTH is the width at which SwiGLU matches the 1,024 neurons of `recipe=frontier`; 344 by default. Both grow in
proportion to the hidden size. The weights are random, and a time covers forward, backward and Muon for 4,096 tokens.
"""

import sys
from collections.abc import Callable, Sequence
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
DTYPE = torch.bfloat16 if bf16_is_fast(CPU) else torch.float32


def swiglu(x: Tensor, gate: Tensor, up: Tensor, down: Tensor) -> Tensor:
    return (F.silu(F.linear(x, gate)) * F.linear(x, up)) @ down


def relu(backend: str, x: Tensor, gate: Tensor, up: Tensor, down: Tensor) -> Tensor:
    return sparse_mlp(x, gate, up, down, backend)[0]


def step(mlp: Callable[..., Tensor], hidden: int, neurons: int) -> Contender:
    block = synthetic_block(TOKENS, hidden, neurons, ACTIVE * neurons, gated=True).to(CPU, DTYPE)
    tensors, grad = [tensor.requires_grad_() for tensor in block if tensor is not None], torch.randn_like(block.x)

    def run() -> Sequence[Tensor]:
        _, *of_weights = torch.autograd.grad(mlp(*tensors), tensors, grad)
        return [orthogonalise(matrix, (3.4445, -4.775, 2.0315), 5, 1e-7) for matrix in of_weights]

    return run


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        sys.exit(__doc__)
    keep_freed_memory()
    width, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 344, []
    for scale in (1, 2, 4, 8):
        hidden, neurons, dense = 96 * scale, 1024 * scale, 16 * round(width * scale / 16)
        contenders = {
            "eager": step(swiglu, hidden, dense),
            "compiled": step(torch.compile(swiglu, dynamic=False), hidden, dense),
            "sparse": step(partial(relu, "cpu"), hidden, neurons),
            "dense start": step(partial(relu, "dense"), hidden, neurons),
        }
        eager, compiled, sparse, start = Benchmark(CPU, rounds=7).run(Case("step", TOKENS, contenders))
        ratios = [1 / (row.speedup or float("nan")) for row in (sparse, start)]
        rows.append([hidden, neurons, dense, min(eager.median_ms, compiled.median_ms), *ratios])
    print(f"{describe_hardware(CPU)}, {DTYPE}\n")
    headers = ["hidden size", "neurons", "SwiGLU's width", "its ms", "sparse / SwiGLU", "dense start / SwiGLU"]
    print(tabulate(rows, headers, "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
