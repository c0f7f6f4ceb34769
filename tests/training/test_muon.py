"""Muon against torch's and against float64, and on real ranks."""

import shutil
import signal
from functools import partial

import pytest
import torch

from sparse_llm.training.step.muon import Muon, orthogonalise
from tests.training.runs import assert_identical, assert_same_curve, launch, metrics, signal_after, weights
from tests.training.test_step import L1, TOKENS, learner

COEFFICIENTS = (3.4445, -4.7750, 2.0315)
MUON = ("train.optimizer=muon", "train.schedule=wsd", "sparsity.target=0.08", "sparsity.l1=1e-3")


@pytest.mark.parametrize("rank", [3, 48])
@pytest.mark.parametrize("shape", [(48, 48), (48, 70), (48, 200), (200, 48)], ids=str)
def test_orthogonalising_applies_the_polynomial_to_the_singular_values(shape, rank):
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(size, rank, generator=generator) for size in shape)
    matrix = left * torch.logspace(0, -3, rank) @ right.T
    u, values, v = torch.linalg.svd(matrix.double() / matrix.double().norm(), full_matrices=False)
    for _ in range(5):
        values = COEFFICIENTS[0] * values + COEFFICIENTS[1] * values**3 + COEFFICIENTS[2] * values**5
    expected = u * values @ v
    assert (orthogonalise(matrix, COEFFICIENTS, 5, 1e-7) - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 0), (torch.float32, 0.03)])
def test_it_follows_torchs_muon(dtype, tolerance):
    """In fp32 the difference is the rounding of torch's, which works in bf16."""
    generator = torch.Generator().manual_seed(0)
    start = [torch.randn(shape, generator=generator) for shape in ((16, 16), (70, 16), (70, 16), (16, 24))]
    ours, theirs = ([torch.nn.Parameter(matrix.clone()) for matrix in start] for _ in range(2))
    optimizers = Muon(ours, 0.01, dtype), torch.optim.Muon(theirs, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    for _ in range(5):
        for one, other in zip(ours, theirs, strict=True):
            one.grad = other.grad = torch.randn(one.shape, generator=generator)
        for optimizer in optimizers:
            optimizer.step()
    for one, other, before in zip(ours, theirs, start, strict=True):
        assert (one - other).norm() <= tolerance * (other - before).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_row_without_a_gradient_only_decays(dtype):
    """With fewer living rows than columns, orthogonalising would stretch the others' old momentum to a full step."""
    matrix = torch.nn.Parameter(torch.ones(64, 16))
    optimizer, generator = Muon([matrix], 0.1, dtype), torch.Generator().manual_seed(0)
    matrix.grad = torch.randn(64, 16, generator=generator)
    optimizer.step()
    before = matrix.detach().clone()
    matrix.grad[4:] = 0
    optimizer.step()
    assert torch.equal(matrix[4:], before[4:] * (1 - 1e-3 * 0.1))
    assert (matrix[:4] - before[:4]).norm(dim=1).min() > 5e-4


def test_muon_takes_the_blocks_matrices_and_adamw_the_rest():
    muon, adamw = learner("train.optimizer=muon", "model.tie_embeddings=false"), learner("model.tie_embeddings=false")
    for each in (muon, adamw):
        each.update(each.accumulate_gradients(TOKENS, L1), step=1, lr=0.01)
    for name, weight in muon.model.named_parameters():
        is_matrix = name.startswith("blocks.") and "norm" not in name
        assert torch.equal(weight, adamw.model.get_parameter(name)) != is_matrix, name
        assert (f"momentum_buffer.{name}" in muon.state()[0]) == is_matrix


@pytest.fixture(scope="module")
def alone(tiny, tmp_path_factory):
    run = tmp_path_factory.mktemp("muon")
    launch(*tiny, *MUON, f"run.dir={run}").check()
    rows = metrics(run)
    assert rows[-1]["loss/ce"] < rows[0]["loss/ce"] - 1
    assert sum(row["sparsity/dead_fraction"] > 0 for row in rows) >= 3, "no neuron was reinitialised"
    assert rows[-1]["sparsity/l1"] != 1e-3, "the controller did nothing"
    return run


def note_work(path):
    from sparse_llm.training.step import muon

    def noting(matrix, *arguments):
        if matrix.shape[0] <= matrix.shape[1] and matrix.any():
            with path.open("a") as file:
                print(torch.distributed.get_rank(), file=file)
        return orthogonalise(matrix, *arguments)

    muon.orthogonalise = noting


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "parallel"), [(2, "ddp"), pytest.param(4, "fsdp", marks=pytest.mark.exhaustive), (4, "hsdp")]
)
def test_one_curve_with_each_matrix_orthogonalised_once(tiny, alone, tmp_path, ranks, parallel):
    run, prepare = tmp_path / "run", partial(note_work, tmp_path / "work")
    launch(
        *tiny, *MUON, f"parallel={parallel}", "train.shard_size=2", f"run.dir={run}", ranks=ranks, prepare=prepare
    ).check()
    assert_same_curve(run, alone)
    torch.testing.assert_close(weights(run), weights(alone), rtol=0, atol=1e-3)
    work = (tmp_path / "work").read_text().split()
    assert len(work) == 20 * 2 * 7
    assert min(work.count(str(rank)) for rank in range(ranks)) >= 0.8 * len(work) / ranks


@pytest.mark.slow
def test_it_resumes_bit_for_bit_and_on_other_ranks(tiny, alone, tmp_path):
    run = shutil.copytree(alone, tmp_path / "same", ignore=shutil.ignore_patterns("model", "step-20"))
    launch(*tiny, *MUON, f"run.dir={run}").check()
    assert_identical(run, alone)
    command = (*tiny, *MUON, f"run.dir={tmp_path / 'other'}")
    for ranks, parallel, step in ((2, "fsdp", 6), (2, "ddp", 13)):
        ended = launch(
            *command, f"parallel={parallel}", ranks=ranks, prepare=partial(signal_after, step, signal.SIGTERM)
        )
        assert f"after step {step}" in ended.outputs[0]
    launch(*command).check()
    assert_same_curve(tmp_path / "other", alone)
