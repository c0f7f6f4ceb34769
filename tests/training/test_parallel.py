"""One loss curve, however the work is shared out."""

import dataclasses
import functools
import json
import os
import subprocess
import sys

import pytest
import torch

from tests.training.runs import DEADLINE, ROOT, assert_same_curve, free_port, launch, metrics, weights

pytestmark = pytest.mark.slow

RECOMPUTE = "train.activation_checkpointing=true"


def test_the_reference_run_exercises_kernels_l1_reinitialisation_and_epochs(reference):
    rows = metrics(reference)
    assert [row["step"] for row in rows] == list(range(1, 21))
    assert [row["step"] for row in rows if "val/ce" in row] == [7, 14, 20]
    assert all(row["kernels/sparse_layers"] == 2 and row["loss/l1"] > 0.005 for row in rows)
    assert rows[0]["sparsity/nonzeros"] > 40 > 15 > rows[-1]["sparsity/nonzeros"] > 5
    assert sum(row["sparsity/dead_fraction"] > 0 for row in rows) >= 5
    assert rows[-1]["loss/ce"] < rows[0]["loss/ce"] - 1
    assert rows[-1]["data/epoch"] > 2


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        (1, f"train.micro_batch_size=2 {RECOMPUTE}"),
        (1, "kernels.backend=dense"),
        (2, "parallel=ddp train.micro_batch_size=2"),
        pytest.param(4, f"parallel=ddp {RECOMPUTE}", marks=pytest.mark.exhaustive),
        (2, f"parallel=fsdp train.micro_batch_size=2 {RECOMPUTE}"),
        pytest.param(4, "parallel=fsdp", marks=pytest.mark.exhaustive),
        (4, "parallel=hsdp train.shard_size=2 train.micro_batch_size=1"),
        pytest.param(4, f"parallel=hsdp train.shard_size=2 {RECOMPUTE}", marks=pytest.mark.exhaustive),
        (2, "parallel=hsdp train.shard_size=1"),
    ],
)
def test_one_curve(tiny, reference, tmp_path, ranks, overrides):
    ended = launch(*tiny, *overrides.split(), f"run.dir={tmp_path}", ranks=ranks).check()
    assert_same_curve(tmp_path, reference)
    torch.testing.assert_close(weights(tmp_path), weights(reference), rtol=0, atol=1e-3)
    assert "Warning" not in ended.outputs[0]
    assert not any(ended.outputs[1:])


def overflow_on_rank_one():
    """Before step 3, every plan gets a small backup, and rank 1 gets rows so narrow that its tokens need it."""
    from sparse_llm.model.mlp import Mlp
    from sparse_llm.ops import Planner

    observe, forward, calls = Planner.observe, Mlp.forward, []

    def observe_then_shrink(self, *counts):
        observe(self, *counts)
        calls.append(counts)
        if len(calls) == 2:
            self.plans = [dataclasses.replace(plan, backup_share=1 / 64) for plan in self.plans]

    def narrow(self, x, plan):
        return forward(self, x, dataclasses.replace(plan, ell_width=4))

    Planner.observe = observe_then_shrink
    if os.environ["RANK"] == "1":
        Mlp.forward = narrow


@pytest.mark.parametrize("parallel", ["ddp", "fsdp"])
def test_all_ranks_repeat_a_step_when_one_overflows(tiny, reference, tmp_path, parallel):
    overrides = (f"parallel={parallel}", "train.micro_batch_size=2", f"run.dir={tmp_path}")
    launch(*tiny, *overrides, ranks=2, prepare=overflow_on_rank_one).check()
    assert metrics(tmp_path)[2]["kernels/repeats"] == 1
    assert_same_curve(tmp_path, reference)


@pytest.mark.parametrize(("parallel", "named"), [("ddp", "DDP over gloo"), ("fsdp", "FSDP2 over gloo")])
def test_a_group_of_one_rank_gives_the_same_curve(tiny, reference, tmp_path, parallel, named):
    launch(*tiny, f"parallel={parallel}", f"run.dir={tmp_path}", env={"SPARSE_LLM_GROUP_OF_ONE": "1"}).check()
    assert json.loads((tmp_path / "setup.json").read_text())["parallel"] == named
    assert_same_curve(tmp_path, reference)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [pytest.param(1, "parallel=ddp", marks=pytest.mark.versions), (2, f"parallel=fsdp {RECOMPUTE}")],
)
def test_compiled_blocks_give_the_same_curve_and_names(tiny, reference, tmp_path, ranks, overrides):
    # Blocks are compiled with fullgraph=True, so a graph break would end the run.
    launch(*tiny, "train.compile=true", *overrides.split(), f"run.dir={tmp_path}", ranks=ranks).check()
    assert_same_curve(tmp_path, reference)
    assert weights(tmp_path).keys() == weights(reference).keys()


def compile_without_inductor():
    torch.compile = functools.partial(torch.compile, backend="aot_eager")


def test_traced_blocks_give_the_same_curve_when_sharded_and_recomputed(tiny, reference, tmp_path):
    overrides = ("train.compile=true", "parallel=fsdp", RECOMPUTE, f"run.dir={tmp_path}")
    launch(*tiny, *overrides, ranks=2, prepare=compile_without_inductor).check()
    assert_same_curve(tmp_path, reference)


@pytest.mark.parametrize("parallel", ["ddp", "fsdp"])
def test_bf16_follows_fp32_and_keeps_fp32_weights(tiny, reference, tmp_path, parallel):
    launch(
        *tiny, "train.dtype=bf16", "train.micro_batch_size=2", f"parallel={parallel}", f"run.dir={tmp_path}", ranks=2
    ).check()
    losses, expected = ([row["loss/ce"] for row in metrics(run)] for run in (tmp_path, reference))
    assert losses != expected
    assert losses == pytest.approx(expected, rel=2e-2)
    assert all((weight != weight.bfloat16()).any() for weight in weights(tmp_path).values())


@pytest.mark.exhaustive
def test_a_sweep_on_two_torchrun_nodes(tiny, reference, tmp_path):
    """The nodes start apart and are given no folder; the jobs share one process group."""
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    job = [str(ROOT / "train.py"), "--multirun", *tiny, "parallel=hsdp", "kernels.backend=cpu,dense"]
    job.remove("kernels.backend=cpu")
    start = functools.partial(
        subprocess.Popen, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    nodes = [start([*torchrun, f"--node-rank={node}", *job]) for node in range(2)]
    try:
        outputs = [node.communicate(timeout=DEADLINE)[0] for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0], "\n".join(outputs)
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    runs = list((tmp_path / "runs/sweep").glob("quickstart-*"))
    assert len(runs) == 2
    for run in runs:
        assert_same_curve(run, reference)
