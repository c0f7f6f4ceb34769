"""The GPU's code paths: every tensor is on its device, and the host waits once a step."""

import json
import shutil

import pytest

from sparse_llm.doctor.steps import Checkup
from tests.fake_gpu.checks import EAGER, MASKED, RECOMPUTED, WEIGHTED, assert_one_wait, calls, plant, two_micro_batches
from tests.training.runs import metrics

pytestmark = [pytest.mark.slow, pytest.mark.versions]


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        (1, "train.optimizer=muon sparsity.target=0.005"),
        (2, f"parallel=fsdp {MASKED} {WEIGHTED}"),
        pytest.param(
            4, f"parallel=hsdp train.shard_size=2 train.optimizer=muon {RECOMPUTED}", marks=pytest.mark.exhaustive
        ),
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


def test_a_cpu_tensor_in_a_layer_fails(gpus, job, tmp_path):
    with pytest.raises(AssertionError, match=r"at least two devices|two different devices"):
        gpus.run(*job, EAGER, f"run.dir={tmp_path}", plant=plant("cpu_tensor"))


def test_a_host_wait_in_a_layer_fails(gpus, job, tmp_path):
    (rank,) = gpus.run(*job, EAGER, f"run.dir={tmp_path}", plant=plant("host_wait"))
    with pytest.raises(AssertionError, match="plants"):
        assert_one_wait(rank)
