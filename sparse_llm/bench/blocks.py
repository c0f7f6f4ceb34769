"""Benchmark cases for one MLP block and for its kernels."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.bench.race import BenchError, Case, Contender, compare, kept_bytes
from sparse_llm.bench.workloads import Block
from sparse_llm.ops import MlpStats, Plan, planned_mlp, sparse_mlp
from sparse_llm.ops.dense import relu_hidden
from sparse_llm.ops.native import block as pipeline
from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.check import check_kernels
from sparse_llm.ops.native.library import Argument, Kernels
from sparse_llm.ops.plan import MARGIN, sized_plan

Forward = Callable[..., tuple[Tensor, ...]]

_CACHE_BYTES = 256 * 2**20  # well above the cache that a few cores, or a GPU, can use
_MAX_COPIES = 16

# Rounding can put a score on the other side of zero, which barely moves y but does move the gradients.
FORWARD_TOLERANCE = {torch.float32: 1e-4, torch.bfloat16: 2e-2}
GRADIENT_TOLERANCE = {torch.float32: 2e-2, torch.bfloat16: 5e-2}


def _copies(block: Block, train: bool = False) -> list[Block]:
    """Enough copies that the weights come from memory, as they do in a model, and not from the cache."""
    count = min(math.ceil(_CACHE_BYTES / block.up.nbytes), _MAX_COPIES)
    x = block.x.detach().requires_grad_(train)
    return [
        Block(x, *(w if w is None else w.detach().clone().requires_grad_(train) for w in block[1:]))  # type: ignore[arg-type]
        for _ in range(count)
    ]


def _dense_forward(x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, squared: bool) -> tuple[Tensor, ...]:
    return (relu_hidden(x, gate, up, squared) @ down,)


def _dense_with_l1(x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, squared: bool) -> tuple[Tensor, ...]:
    hidden = relu_hidden(x, gate, up, squared)
    return hidden @ down, hidden.abs().sum(dtype=torch.float32) / len(x)


def _swiglu(x: Tensor, gate: Tensor, up: Tensor, down: Tensor) -> tuple[Tensor, ...]:
    return ((F.silu(F.linear(x, gate)) * F.linear(x, up)) @ down,)


def _csr_forward(x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor) -> tuple[Tensor, ...]:
    with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
        hidden = F.linear(x, up if gate is None else gate).relu().to_sparse_csr()
        if gate is not None:
            hidden.values().mul_(torch.sparse.sampled_addmm(hidden, x, up.T, beta=0).values())
        return (hidden @ down,)


def _sparse(backend: str, nonzeros: float, neurons: int, outputs: int, squared: bool) -> Forward:
    """An explicit backend gets buffers sized for the density, as it does in the trainer and in `use_kernels`."""
    mlp: Callable[..., tuple[Tensor, MlpStats]] = sparse_mlp
    if backend != "auto":
        mlp = partial(planned_mlp, plan=sized_plan(backend, nonzeros, neurons), checked=True)

    def forward(x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor) -> tuple[Tensor, ...]:
        y, stats = mlp(x, gate, up, down, squared=squared)
        return (y, stats.l1)[:outputs]

    return forward


def screen_candidates(block: Block) -> float | None:
    """The mean number of scores per token that the screened gate computes in full, or None if another gate runs."""
    x, gate = block.x.contiguous(), (block.up if block.gate is None else block.gate).contiguous()
    if x.is_cuda or block.group > 1:
        return None
    kernels, total = Kernels(open_library("cpu", x.device), x, len(gate)), torch.zeros((), dtype=torch.int64)
    kernels.count_candidates(total)
    pipeline.gate_to_twell(kernels, x, gate, sized_plan("cpu", block.mean_nonzeros(), len(gate)).tile_slots)
    return int(total) / len(x) or None


def block_case(
    name: str, block: Block, train: bool, backends: Sequence[str], others: Sequence[str], squared: bool = False
) -> Case:
    """Compares eager dense PyTorch with `backends`. `others` adds baselines: `compiled`, `csr` or both."""
    dense = partial(_dense_with_l1 if train else _dense_forward, squared=squared)
    forwards: dict[str, Forward] = {"eager": dense}
    if "compiled" in others:
        torch.compiler.reset()
        forwards["compiled"] = torch.compile(dense, dynamic=False)
    if "csr" in others and not (train or squared or block.group > 1):
        try:
            _csr_forward(block.x[:1], *block[1:])
            forwards["torch.sparse CSR"] = _csr_forward
        except RuntimeError:
            name += " (torch.sparse lacks this dtype)"
    nonzeros = block.mean_nonzeros()
    forwards |= {
        f"sparse-llm {backend}": _sparse(backend, nonzeros, len(block.up), 1 + train, squared) for backend in backends
    }
    contenders, kept = _contenders(forwards, block, train)
    return Case(
        name=name,
        tokens=len(block.x),
        contenders=contenders,
        nonzeros=nonzeros,
        candidates=screen_candidates(block),
        limit=_rows(block, len(block.up), train) / _rows(block, nonzeros, train),
        tolerance=(GRADIENT_TOLERANCE if train else FORWARD_TOLERANCE)[block.x.dtype],
        kept_bytes=kept,
    )


def grouped_case(name: str, block: Block, width: int, train: bool, compiled: bool) -> Case:
    """A block with a shared gate, checked against its own dense form, and then raced with a SwiGLU of `width`."""
    backend, nonzeros = block.x.device.type, block.mean_nonzeros()
    case = block_case(name, block, train, [backend], [])
    if compiled and train:  # as the trainer runs it on a GPU
        plan = Plan(backend, backup_share=min(MARGIN * nonzeros / len(block.up), 1.0))

        def planned(x: Tensor, gate: Tensor, up: Tensor, down: Tensor) -> tuple[Tensor, ...]:
            y, stats = planned_mlp(x, gate, up, down, plan)
            return y, stats.l1

        torch.compiler.reset()
        case.contenders |= _contenders({"sparse-llm compiled": torch.compile(planned, dynamic=False)}, block, train)[0]
    expected = case.contenders.pop("eager")()
    for label, run in case.contenders.items():
        compare(case, label, run(), expected)
    rivals: dict[str, Forward] = {"eager": _swiglu}
    rivals |= {"compiled": torch.compile(_swiglu, dynamic=False)} if compiled else {}
    narrow = Block(block.x, block.up[-width:], block.up[:width], block.down[:width])
    contenders, kept = _contenders(rivals, narrow, train)
    limit = _rows(narrow, width, train) / _rows(block, nonzeros, train)
    return Case(name, len(block.x), contenders | case.contenders, nonzeros, None, limit, None, case.kept_bytes | kept)


def _rows(block: Block, active: float, train: bool) -> float:
    """The weights' rows that a token is multiplied by. Of all the products, only the first stays dense."""
    of_first = len(block.up) + 2 * active * train
    return of_first / block.group + active * (1 if block.gate is None else 2) * (3 if train else 1)


def _contenders(forwards: dict[str, Forward], block: Block, train: bool) -> tuple[dict[str, Contender], dict[str, int]]:
    """Also the bytes that each keeps for its backward pass."""
    copies = _copies(block, train)
    rotation = itertools.cycle(copies)  # shared, so that no contender starts on the copy that was used last
    grad_y = torch.randn(block.x.shape, generator=torch.Generator().manual_seed(1)).to(block.x)
    upstream = (grad_y, torch.full((), 1e-3, device=block.x.device))

    def run(forward: Forward) -> Sequence[Tensor]:
        inputs = next(rotation)
        outputs = forward(*inputs)
        if not train:
            return outputs
        leaves = [tensor for tensor in inputs if tensor is not None]
        return (*outputs, *torch.autograd.grad(outputs, leaves, upstream[: len(outputs)]))

    given = [tensor for tensor in copies[0] if tensor is not None]
    kept = {label: kept_bytes(partial(forward, *copies[0]), given) for label, forward in forwards.items() if train}
    return {label: partial(run, forward) for label, forward in forwards.items()}, kept


class _Recorder(Kernels):
    """Records the first call of each kernel, with its tensors, so that it can be replayed alone."""

    calls: dict[str, Callable[[], None]]

    def run(self, name: str, *arguments: Argument) -> None:
        self.calls.setdefault(name, partial(super().run, name, *arguments))
        super().run(name, *arguments)


def _record(block: Block, backend: str) -> dict[str, Callable[[], None]]:
    x = block.x
    weights = pipeline.Weights(*block[1:])
    kernels = _Recorder(open_library(backend, x.device), x, len(block.up))
    kernels.calls = {"eager": partial(lambda: F.linear(x, weights.first).relu_())}  # type: ignore[dict-item]
    twell = pipeline.empty_twell(kernels, 32)
    for gemm in kernels.library.usable_gemms if x.shape[1] % 8 == 0 else ():
        pipeline.run_gate(kernels, gemm, x, weights.first, twell)
        kernels.calls[f"gate_to_twell {kernels.library.gemms[gemm]}"] = kernels.calls.pop("gate_to_twell")
    kernels.run("scores_to_twell", F.linear(x, weights.first), twell)
    pipeline.twell_to_output(kernels, twell, x, weights)
    needed = pipeline.twell_to_activations(kernels, twell, x, weights, 128, 0)[2]
    del kernels.calls["twell_to_hybrid"]
    kernels.calls.pop("dense_to_hybrid", None)
    saved = pipeline.twell_to_activations(kernels, twell, x, weights, 128, int(needed))[0]
    pipeline.activations_to_output(kernels, saved, block.down)
    pipeline.gradients(kernels, saved, x, weights, x, x.new_zeros(len(x), dtype=torch.float32), of_weights=True)
    return kernels.calls


def kernel_case(block: Block, backend: str) -> Case:
    """Times each kernel alone, and for comparison one dense projection with its ReLU."""
    if block.gate is not None:  # these are the kernels for a row of the gate for each neuron
        block = block._replace(gate=block.gate.repeat_interleave(block.group, 0))
    x = block.x
    shape = (min(len(x), 256), x.shape[1], len(block.up))
    for result in check_kernels(open_library(backend, x.device), x.device, x.dtype, shape):
        if not result.passed:
            raise BenchError(f"The kernel '{result.kernel}' gives wrong results here; run `sparse-llm kernels check`.")
    records = [_record(copy, backend) for copy in _copies(block)[:4]]

    def run(rotation: Iterator[Callable[[], None]]) -> Sequence[Tensor]:
        next(rotation)()
        return ()

    contenders: dict[str, Contender] = {
        name: partial(run, itertools.cycle([record[name] for record in records])) for name in records[0]
    }
    return Case(
        "kernels, beside one dense projection", len(x), contenders, block.mean_nonzeros(), screen_candidates(block)
    )
