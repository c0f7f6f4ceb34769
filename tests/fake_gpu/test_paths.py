"""The GPU's code paths: all that we compile builds, every tensor is on its device, and the host waits once a step."""

import json
import shutil

import pytest

from sparse_llm.doctor.steps import Checkup
from tests.training.runs import ROOT, metrics

pytestmark = [pytest.mark.slow, pytest.mark.versions]
ONE_WAIT = ["learner.py:_forward_backward"]
EAGER = "train.compile=false"
WEIGHTED = "sparsity.balance=0.5 sparsity.weight_by_norm=true sparsity.target=0.005 sparsity.target_per_layer=true"
RECOMPUTED, MASKED = "train.activation_checkpointing=true", "train.mask_documents=true"


def plant(name):
    return f"tests.fake_gpu.plants:{name}"


def two_micro_batches(ranks):
    return f"train.batch_size={2 * ranks}"


def calls(ops, word):
    return sum(count for op, count in ops.items() if word in op)


def assert_one_wait(rank):
    """In step 2. Step 1 includes the start, step 3 the copy for a checkpoint, and the last its validation."""
    assert rank.steps[1]["waits"] == ONE_WAIT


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
        ("a100", 1, f"model.gated=false model.activation=relu2 {MASKED} {RECOMPUTED} {WEIGHTED}", "varlen", 9),
        ("h100", 2, f"parallel=fsdp kernels.backend=cuda model.qk_norm=true {MASKED} {RECOMPUTED}", "varlen", 9),
        ("a100", 1, f"model.activation=silu model.qkv_bias=true train.dtype=fp32 {MASKED}", "efficient with a", 5),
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


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        (1, "train.optimizer=muon sparsity.target=0.005"),
        (2, f"parallel=fsdp {MASKED} {WEIGHTED}"),
        (4, f"parallel=hsdp train.shard_size=2 train.optimizer=muon {RECOMPUTED}"),
    ],
    ids=["one", "fsdp", "hsdp"],
)
def test_a_run_steps_saves_resumes_and_exports(gpus, job, tmp_path, ranks, overrides):
    command = [*job, EAGER, *overrides.split(), two_micro_batches(ranks), f"run.dir={tmp_path}"]
    for rank in gpus.run(*command, ranks=ranks):
        assert_one_wait(rank)
        assert calls(rank.steps[1]["ops"], "sparse_llm.") and calls(rank.steps[1]["ops"], "normal_")  # reinitialised
    for finished in ("model", "checkpoints/step-4"):
        shutil.rmtree(tmp_path / finished)
    resumed = gpus.run(*command, ranks=ranks)
    assert "step-2" in resumed[0].output and [len(rank.steps) for rank in resumed] == [2] * ranks
    assert (tmp_path / "model/model.safetensors").exists()


def test_a_shared_gate_builds_on_grouped_mm_and_adds_no_wait(gpus, job, tmp_path):
    grouped = ["model.gate_group=12", "kernels.backend=cuda", *WEIGHTED.split()]  # 12 is padded
    (rank,) = gpus.run(*job, *grouped, f"run.dir={tmp_path}")
    assert_built(rank, tmp_path, graphs=7)
    assert_one_wait(rank)
    ops = rank.steps[1]["ops"]
    assert calls(ops, "_grouped_mm") == 2 * 2 * 6 and not calls(ops, "sparse_llm.")


def test_a_run_is_evaluated_and_generates(gpus, job, tmp_path):
    tasks, lengths = ("eval.tasks=[heldout]", "eval.limit=4"), plant("one_length_for_all_rows")
    (trained,) = gpus.run(*job, EAGER, *tasks, "eval.every=4", f"run.dir={tmp_path}", plant=lengths)
    assert "eval/heldout/acc" in metrics(tmp_path)[-1]
    (scored,) = gpus.run("evaluate", f"checkpoint={tmp_path}", *tasks, "kernels.backend=cuda", plant=lengths)
    settings = [json.loads(path.read_text())["settings"] for path in tmp_path.glob("eval*.json")]
    assert [(each["device"], each["dtype"]) for each in settings] == [("cuda", "bfloat16")] * 2
    (generated,) = gpus.run("generate", tmp_path, "ab", "--backend", "cuda", plant=plant("three_tokens"))
    assert calls(trained.ops, "mm") and calls(scored.ops, "sparse_llm.") and calls(generated.ops, "sparse_llm.")
    for rank in (scored, generated):  # cuDNN would build a plan for each length
        assert calls(rank.ops, "attention") and not calls(rank.ops, "cudnn_attention")


def test_squared_relu_trains_under_cudas_autocast(gpus):
    (rank,) = gpus.run(job="tests.fake_gpu.jobs:squared_relu_under_autocast")
    assert rank.result == [["torch.bfloat16"]] * 4


def test_doctors_probes_run_on_a_gpu_and_a_vocabulary_is_padded_for_the_gemms(gpus, tmp_path):
    shape = Checkup(1, [], True, tmp_path).shape("gradients")
    (rank,) = gpus.run(*shape, "model.vocab_size=251", job="tests.fake_gpu.jobs:doctors_probes")
    gradients, step = rank.result
    assert gradients.keys() == {"error", "allowed"} and (step["tokens"], step["backend"]) == (512, "cuda")
    assert rank.graphs and calls(rank.ops, "mlp_backward") and calls(rank.ops, "adamw")
    assert calls(rank.ops, "constant_pad_nd")


def test_a_group_of_one_rank_is_really_sharded(gpus, job, tmp_path):
    (rank,) = gpus.run(*job, EAGER, "parallel=fsdp", f"run.dir={tmp_path}", plant=plant("group_of_one"))
    assert json.loads((tmp_path / "setup.json").read_text())["parallel"] == "FSDP2 over fake"
    assert calls(rank.steps[1]["ops"], "allreduce")
    assert_one_wait(rank)


def test_a_bitcast_fails_to_build_and_the_run_says_so_and_goes_on_eagerly(gpus, job, tmp_path):
    (rank,) = gpus.run(*job, f"run.dir={tmp_path}", plant=plant("bitcast"))
    assert "eager since torch.compile does not build" in rank.output and len(rank.steps) == 4
    with pytest.raises(AssertionError, match=r"Cannot bitcast|torch.bool is not supported"):
        assert_built(rank, tmp_path, graphs=9)


def test_a_cpu_tensor_in_a_layer_fails(gpus, job, tmp_path):
    with pytest.raises(AssertionError, match=r"at least two devices|two different devices"):
        gpus.run(*job, EAGER, f"run.dir={tmp_path}", plant=plant("cpu_tensor"))


def test_a_host_wait_in_a_layer_fails(gpus, job, tmp_path):
    (rank,) = gpus.run(*job, EAGER, f"run.dir={tmp_path}", plant=plant("host_wait"))
    with pytest.raises(AssertionError, match="plants"):
        assert_one_wait(rank)


def test_a_loss_on_the_answers_builds_and_adds_no_wait(gpus, job, tmp_path):
    chats = f"data.files={ROOT / 'examples/chats.jsonl'}"
    settings = ["data.loss_on=assistant", MASKED, "train.validation_tokens=128", f"run.dir={tmp_path}"]
    (rank,) = gpus.run(*job, chats, "data.validation_files=null", *settings)
    assert_built(rank, tmp_path, graphs=9)
    assert_one_wait(rank)
