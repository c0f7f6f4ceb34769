"""All that we compile for a GPU builds, through Inductor, Triton and ptxas."""

import json

import pytest

from sparse_llm.doctor.steps import Checkup
from tests.fake_gpu.checks import MASKED, RECOMPUTED, WEIGHTED, assert_one_wait, calls, plant, two_micro_batches
from tests.training.runs import ROOT, metrics

pytestmark = [pytest.mark.slow, pytest.mark.versions]


def assert_built(rank, run, graphs):
    assert json.loads((run / "setup.json").read_text())["compiled"], rank.output
    assert rank.kernels["sm_80"] == rank.kernels["sm_90"] > rank.graphs == graphs


def test_the_papers_run_as_doctor_rehearses_it(gpus, tmp_path):
    command = ["train", *Checkup(1, [], False, tmp_path).rehearsal_overrides("ddp")]
    (rank,) = gpus.run(*command, plant=plant("three_steps_without_weights"), check=False)
    assert rank.error == "exit code 0", rank.output + rank.error
    run = tmp_path / "ddp"
    # Forward and backward of the dense block and of two plans, the loss, and the block and the loss in validation.
    assert_built(rank, run, graphs=9)
    assert_one_wait(rank)
    rows, setup, ops = metrics(run), json.loads((run / "setup.json").read_text()), rank.steps[1]["ops"]
    assert [row["kernels/sparse_layers"] for row in rows] == [0, 2, 2]
    assert rows[-1].keys() >= {"val/ce", "perf/mfu", "perf/step_peak_memory_gib"}
    assert (setup["dtype"], setup["attention"], setup["allocator"]) == ("bf16", "cudnn", "expandable_segments:True")
    assert "attention cudnn, compiled" in rank.output and calls(ops, "cudnn_attention_backward") == 2 * 2


@pytest.mark.parametrize(
    ("gpu", "ranks", "overrides", "attention", "graphs"),
    [
        pytest.param(
            "a100",
            1,
            f"model.gated=false model.activation=relu2 {MASKED} {RECOMPUTED} {WEIGHTED}",
            "varlen",
            9,
            marks=pytest.mark.exhaustive,
        ),
        ("h100", 2, f"parallel=fsdp kernels.backend=cuda model.qk_norm=true {MASKED} {RECOMPUTED}", "varlen", 9),
        pytest.param(
            "a100",
            1,
            f"model.activation=silu model.qkv_bias=true train.dtype=fp32 {MASKED}",
            "efficient with a",
            5,
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["non-gated relu2", "fsdp", "silu"],
)
def test_other_blocks_build(gpus, job, tmp_path, gpu, ranks, overrides, attention, graphs):
    """The batches hold different numbers of documents, which must not cost further graphs."""
    for rank in gpus.run(
        *job, *overrides.split(), two_micro_batches(ranks), f"run.dir={tmp_path}", gpu=gpu, ranks=ranks
    ):
        assert_built(rank, tmp_path, graphs)
        assert_one_wait(rank)
        assert (calls(rank.steps[1]["ops"], "varlen") > 0) == (attention == "varlen")
    assert json.loads((tmp_path / "setup.json").read_text())["attention"].startswith(attention)


def test_a_shared_gate_builds_on_grouped_mm_and_adds_no_wait(gpus, job, tmp_path):
    grouped = ["model.gate_group=12", "kernels.backend=cuda", *WEIGHTED.split()]  # 12 is padded
    (rank,) = gpus.run(*job, *grouped, f"run.dir={tmp_path}")
    assert_built(rank, tmp_path, graphs=7)
    assert_one_wait(rank)
    ops = rank.steps[1]["ops"]
    assert calls(ops, "_grouped_mm") == 2 * 2 * 6 and not calls(ops, "sparse_llm.")


def test_a_bitcast_fails_to_build_and_the_run_says_so_and_goes_on_eagerly(gpus, job, tmp_path):
    (rank,) = gpus.run(*job, f"run.dir={tmp_path}", plant=plant("bitcast"))
    assert "eager since torch.compile does not build" in rank.output and len(rank.steps) == 4
    with pytest.raises(AssertionError, match=r"Cannot bitcast|torch.bool is not supported"):
        assert_built(rank, tmp_path, graphs=9)


@pytest.mark.exhaustive
def test_a_loss_on_the_answers_builds_and_adds_no_wait(gpus, job, tmp_path):
    chats = f"data.files={ROOT / 'examples/chats.jsonl'}"
    settings = ["data.loss_on=assistant", MASKED, "train.validation_tokens=128", f"run.dir={tmp_path}"]
    (rank,) = gpus.run(*job, chats, "data.validation_files=null", *settings)
    assert_built(rank, tmp_path, graphs=9)
    assert_one_wait(rank)
