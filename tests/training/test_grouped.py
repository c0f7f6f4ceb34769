"""`model.gate_group` through the trainer, the export and back."""

import json
import shutil
import signal
from functools import partial

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.initial import build
from tests.models import assert_near, edit_weights
from tests.training.runs import assert_identical, assert_same_curve, launch, metrics, refusal, signal_after, weights

GROUP = 7  # of 98 neurons: 14 rows of the gate, which shard unevenly over four ranks
WEIGHTED = ["sparsity.balance=0.5", "sparsity.weight_by_norm=true", "sparsity.target=0.1", "sparsity.target_steps=5"]


@pytest.fixture(scope="module")
def grouped(tiny):
    return [*tiny, f"model.gate_group={GROUP}", "train.optimizer=muon", "sparsity.l1=3e-3", "train.lr=3e-2", *WEIGHTED]


@pytest.fixture(scope="module")
def run(grouped, tmp_path_factory):
    folder = tmp_path_factory.mktemp("grouped")
    launch(*grouped, f"run.dir={folder}").check()
    return folder


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("model.gate_group=16", "does not divide the 98 neurons; use a divisor, such as 14"),
        ("model.gate_group=7 model.gated=false", "needs a gate to share"),
        ("model.gate_group=0", "model.gate_group"),
    ],
)
def test_impossible_groups_are_refused(tiny, capsys, tmp_path, override, words):
    assert words in refusal(capsys, *tiny, *override.split(), f"run.dir={tmp_path}")


def test_the_dry_run_counts_the_shared_rows(grouped, capsys):
    main(["train", *grouped, "train.dry_run=true", "train.plan_gpu=h100"])
    shape = ModelConfig(2, 32, 4, 2, 98, 301, gate_group=GROUP)
    assert f"parameters    {sum(weight.numel() for weight in build(shape).parameters()):,}\n" in capsys.readouterr().out


@pytest.mark.slow
def test_the_run_counts_neurons_and_meets_dead_groups(run):
    rows = metrics(run)
    assert all(row["kernels/sparse_layers"] == 2 and row["sparsity/max_nonzeros"] % GROUP == 0 for row in rows)
    assert rows[0]["sparsity/nonzeros"] > 40 > 20 > rows[-1]["sparsity/nonzeros"]
    assert any(row["sparsity/dead_fraction"] for row in rows) and rows[-1]["loss/ce"] < rows[0]["loss/ce"] - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        (1, "kernels.backend=dense"),
        (2, "parallel=ddp train.activation_checkpointing=true"),
        (4, "parallel=fsdp"),
    ],
)
def test_one_curve(grouped, run, tmp_path, ranks, overrides):
    launch(*grouped, *overrides.split(), f"run.dir={tmp_path}", ranks=ranks).check()
    assert_same_curve(tmp_path, run)
    torch.testing.assert_close(weights(tmp_path), weights(run), rtol=0, atol=1e-3)


def little_room():
    from sparse_llm.ops import Plan, Planner

    Planner.observe = lambda self, *_: setattr(self, "plans", [Plan(self.backend, backup_share=0.01)] * 2)


@pytest.mark.slow
def test_the_gpus_code_trains_as_the_kernels_do_and_repeats_a_step_that_lacked_room(grouped, tmp_path):
    short = [*grouped, "train.dtype=bf16", "train.steps=6", "train.optimizer=adamw"]
    launch(*short, f"run.dir={tmp_path / 'cpu'}").check()
    launch(*short, "kernels.backend=cuda-emulated", f"run.dir={tmp_path / 'gpu'}", prepare=little_room).check()
    ours, theirs = metrics(tmp_path / "gpu"), metrics(tmp_path / "cpu")
    assert [row["loss/ce"] for row in ours] == pytest.approx([row["loss/ce"] for row in theirs], rel=0.01)
    assert [row["kernels/repeats"] for row in ours[:2]] == [0, 1]


@pytest.mark.slow
def test_it_resumes_bit_for_bit(grouped, run, tmp_path):
    launch(*grouped, f"run.dir={tmp_path}", prepare=partial(signal_after, 8, signal.SIGTERM))
    assert "step-8" in launch(*grouped, f"run.dir={tmp_path}").check().outputs[0]
    assert_identical(tmp_path, run)


@pytest.mark.slow
def test_only_a_dead_groups_row_is_reinitialised(grouped, tmp_path):
    gates = []

    def on_step(model, metrics):
        gate = model.blocks[1].mlp.gate.detach()
        gate[[2, 13]] *= metrics["step"] > 1  # a row of zeros never fires
        gates.append(gate.clone())

    still = ["train.steps=2", "train.lr=0", "train.weight_decay=0", f"run.dir={tmp_path}"]
    sparse_llm.train(sparse_llm.load_config(*grouped, *still), on_step=on_step)
    assert (gates[0] != gates[1]).any(1).nonzero()[:, 0].tolist() == [2, 13]


@pytest.mark.slow
@torch.no_grad()
def test_the_export_is_a_stock_llama_that_computes_the_checkpoint(run):
    tokens = torch.randint(301, (2, 16), generator=torch.Generator().manual_seed(0))
    stock = AutoModelForCausalLM.from_pretrained(run / "model")
    assert type(stock).__name__ == "LlamaForCausalLM" and "groups of 7" in (run / "model/README.md").read_text()
    assert json.loads((run / "setup.json").read_text())["why_edited"] is None
    for place in (run, run / "checkpoints/step-20"):
        model = sparse_llm.load(place, "cpu", dtype=torch.float32)
        assert_near(model(tokens).logits, stock(tokens).logits)
        assert [layer.mlp.groups.size for layer in model.model.layers] == [GROUP] * 2


@pytest.mark.slow
def test_a_run_from_the_export_keeps_the_groups_unless_their_rows_have_parted(tiny, run, tmp_path, capsys):
    source = shutil.copytree(run / "model", tmp_path / "source")
    still = [*tiny, "train.steps=1", "train.lr=0", "sparsity.reinit=0", f"train.init_from={source}"]
    assert "model.gate_group=7" in refusal(capsys, *still, "model.gate_group=2", f"run.dir={tmp_path / 'other'}")
    for group in (GROUP, 1):
        launch(*still, f"run.dir={tmp_path / str(group)}").check()
        assert (
            json.loads((tmp_path / f"{group}/checkpoints/step-1/state.json").read_text())["model"]["gate_group"]
            == group
        )
        torch.testing.assert_close(
            weights(tmp_path / str(group)), load_file(source / "model.safetensors"), rtol=0, atol=0
        )
        edit_weights(source, lambda stored: stored["model.layers.1.mlp.gate_proj.weight"][97, 31].add_(1))
