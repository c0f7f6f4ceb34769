"""Compares each kernel with dense PyTorch in float64, on a given device."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.native import block
from sparse_llm.ops.native.build import KernelError
from sparse_llm.ops.native.library import TILE, Hybrid, Kernels, Library, Twell

TOLERANCE = {torch.float32: 1e-4, torch.bfloat16: 2e-2}
_SLOTS, _L1_WEIGHT = 32, 0.5

Shape = tuple[int, int, int]  # tokens, hidden, neurons


class Result(NamedTuple):
    kernel: str
    error: float  # relative to the norm of the reference
    passed: bool
    gemm: int | None = None  # index in `Library.gemms`; set only for gate GEMMs, which can replace each other


def relative_error(*pairs: tuple[Tensor, Tensor]) -> float:
    """The largest among pairs of a result and its reference."""
    errors = [(got.double() - wanted).norm() / wanted.double().norm().clamp(min=1e-30) for got, wanted in pairs]
    return torch.stack(errors).max().item()


def exact_inputs(shape: Shape, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """x, gate, up, down and the gradient of y. A few tokens are empty, and a few overflow their tiles."""
    tokens, hidden, neurons = shape
    generator = torch.Generator().manual_seed(0)
    # Scores are integers minus 0.5: exact in any summation order, and never at ReLU's kink.
    x, gate = (torch.randint(-1, 2, (rows, hidden), generator=generator).float() for rows in (tokens, neurons))
    spread, token = (4 / 9 * hidden) ** 0.5, torch.arange(tokens)
    x[:, 0] = torch.where(token % 37 == 1, 0, torch.where(token % 37 == 2, 8, 2.2) * spread).round()
    gate[:, 0], gate[:, 1], x[:, 1] = -1, -0.5, 1
    others = (torch.randn(rows, hidden, generator=generator) / spread for rows in (neurons, neurons, tokens))
    return [tensor.to(device, dtype) for tensor in (x, gate, *others)]


def _unpack_twell(twell: Twell, expected: Tensor) -> Tensor:
    """TwELL as a dense matrix. Only an overflowed tile's count is valid; if that is right, it gets `expected`."""
    tokens, tiles = twell.tiles.shape[:2]
    index = twell.tiles.view(torch.int16)[..., 0].long()
    counts = index[..., :1]
    stored = torch.arange(1, twell.slots, device=index.device) <= counts
    dense = expected.new_zeros(tokens, tiles, TILE)
    dense.scatter_add_(2, index[..., 1:].clamp(0, TILE - 1), twell.tiles[..., 1:, 1].double().where(stored, 0))
    wanted = torch.nn.functional.pad(expected, (0, tiles * TILE - expected.shape[1])).view_as(dense)
    dense = dense.where(counts < twell.slots, wanted).where(counts == (wanted > 0).sum(2, keepdim=True), torch.nan)
    return dense.flatten(1)[:, : expected.shape[1]]


def _unpack_hybrid(pattern: Hybrid, values: Tensor, neurons: int) -> Tensor:
    tokens, width = pattern.columns.shape
    ell, backup = values.double().split([tokens * width, pattern.backup_rows * neurons])
    stored = torch.arange(width, device=values.device) < pattern.counts[:, None]
    dense = ell.new_zeros(tokens, neurons)
    dense.scatter_add_(1, pattern.columns.long().clamp(0, neurons - 1), ell.view(tokens, width).where(stored, 0))
    rows = pattern.backup_row.long()
    return dense.where(rows[:, None] < 0, backup.view(-1, neurons)[rows.clamp(0, pattern.backup_rows - 1)])


def check_kernels(
    library: Library,
    device: torch.device,
    dtype: torch.dtype,
    shape: Shape,
    gemms: Sequence[int] | None = None,
    sparse_kernels: bool = True,
) -> Iterator[Result]:
    """Later kernels read earlier ones' outputs, so the caller should stop at any failure but a gate GEMM's."""

    def compare(kernel: str, *pairs: tuple[Tensor, Tensor], gemm: int | None = None) -> Result:
        error = relative_error(*pairs)
        return Result(kernel, error, error <= TOLERANCE[dtype], gemm)

    tokens, hidden, neurons = shape
    x, gate, up, down, grad_y = exact_inputs(shape, device, dtype)
    x64, gate64, up64, down64, grad64 = (tensor.double() for tensor in (x, gate, up, down, grad_y))
    scores = x64 @ gate64.T
    g, active = scores.relu(), (scores > 0).double()
    kernels = Kernels(library, x, neurons)

    for gemm, name in enumerate(library.gemms):
        # The CUDA GEMMs leave other sizes to torch.
        if hidden % 8 == 0 and gemm in (library.usable_gemms if gemms is None else gemms):
            twell = block.empty_twell(kernels, _SLOTS)
            try:
                block.run_gate(kernels, gemm, x, gate, twell)
            except KernelError as error:
                yield Result(f"gate to TwELL ({name}): {error}", torch.inf, False, gemm)
            else:
                yield compare(f"gate to TwELL ({name})", (_unpack_twell(twell, g), g), gemm=gemm)
    if not sparse_kernels:
        return
    twell = block.gate_to_twell(kernels, x, gate, _SLOTS, scores.to(dtype))
    yield compare("scores to TwELL", (_unpack_twell(twell, g), g))

    l1_weights = _L1_WEIGHT * (torch.arange(tokens, device=device) % 3)
    for gated, squared in itertools.product((True, False), (False, True)):
        weights = block.Weights(gate, up, down) if gated else block.Weights(None, gate, down)
        kernels = Kernels(library, x, neurons, squared)
        relu2 = ", squared" * squared
        label = ("gated" if gated else "non-gated") + relu2
        u = x64 @ up64.T * active if gated else active
        a, slope = (g * g, 2 * g) if squared else (g, active)
        h = a * u
        exact = (h @ down64, h.abs().sum(1), active.sum(1), active.amax(0))
        results = block.twell_to_output(kernels, twell, x, weights)
        yield compare(("TwELL up-down" if gated else "TwELL down") + relu2, *zip(results, exact, strict=True))

        saved, fired, _ = block.twell_to_activations(kernels, twell, x, weights, width=128, backup_rows=tokens)
        if saved.up is not None and not squared:
            unpacked = _unpack_hybrid(saved.pattern, saved.pattern.gate, neurons)
            yield compare("TwELL to hybrid", (unpacked, g), (saved.pattern.counts, exact[2]), (fired, active.sum(0)))
            yield compare("dense to hybrid", (_unpack_hybrid(saved.pattern, saved.up, neurons), u))
        output = block.activations_to_output(kernels, saved, down)
        yield compare(f"hybrid to dense, {label}", *zip(output, exact[:2], strict=True))

        grad_h = grad64 @ down64.T + l1_weights[:, None] * h.sign()
        grad_g, grad_u = grad_h * u * slope, grad_h * a * gated
        grad_l1 = l1_weights.float()
        grad_x, *grads = block.gradients(kernels, saved, x, weights, grad_y, grad_l1, of_weights=True)
        yield compare(f"L1 injection, {label}", (grad_x, grad_g @ gate64 + grad_u @ up64))
        expected = [grad_g.T @ x64, *([grad_u.T @ x64] if gated else []), h.T @ grad64]
        yield compare(f"hybrid transpose, {label}", *zip(grads, expected, strict=True))
