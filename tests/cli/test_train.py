import re
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from sparse_llm import __version__, load_config
from sparse_llm.cli.main import COMMANDS, main
from sparse_llm.config.identity import run_folder
from sparse_llm.config.schema import Config
from sparse_llm.model.transformer import Transformer
from sparse_llm.settings import settings_in
from tests.training.runs import ROOT, metrics, refusal


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("recipe", "steps", "gated", "non_gated"),
    [
        ("0.5b", 10_000, 511_739_904, 503_351_296),
        ("1b", 20_000, 1_025_583_104, 1_006_708_736),
        ("1.5b", 30_000, 1_539_426_304, 1_510_066_176),
        ("2b", 40_000, 2_053_269_504, 2_013_423_616),
    ],
)
def test_the_papers_recipes(recipe, steps, gated, non_gated):
    config = load_config(f"recipe={recipe}")
    config.check(ranks=8)
    assert (config.train.steps, config.train.step_tokens, config.data.name) == (steps, 2**20, "fineweb_edu_dedup")
    for shape, count in ((config.model, gated), (replace(config.model, gated=False), non_gated)):
        with torch.device("meta"):
            assert sum(parameter.numel() for parameter in Transformer(shape).parameters()) == count


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train.stepz=5", "train.stepz is not a config key; did you mean train.steps?"),
        ("lr=5", "did you mean train.lr?"),
        ("recipie=1b", "did you mean recipe?"),
        ("+sparsity.l2=5", "sparsity.l2 is not a config key"),
        ("recipe=7b", "recipe=7b does not exist; use one of 0.5b, 1.5b"),
        ("data=web", "data=web does not exist"),
        ("train.steps=many", 'train.steps="many" is not valid; use a whole number'),
        ("train.steps=1.5", "use a whole number"),
        ("train.steps=true", "use a whole number"),
        ("train.steps=null", "use a whole number"),
        ("train.lr=nan", "use a finite number"),
        ("model.gated=1", "use true or false"),
        ("parallel=tp", "use one of ddp, fsdp, hsdp"),
        ("checkpoint=3", "checkpoint is a section"),
        ("~model.layers", "model.layers is missing"),
        ("train.lr=${nothing}", "train.lr"),
        ("train.steps", "key=value"),
        ("sparsity.l1=0,1e-4", "--multirun"),
        ("train.steps=0", "train.steps=0 is out of range"),
        ("sparsity.l1=-1", "sparsity.l1=-1 is out of range"),
        ("sparsity.reinit=2", "from 0 to 1"),
        ("sparsity.target=1", "such as 0.01"),
        ("sparsity.target=0.01 sparsity.l1=0", "zero throughout"),
        ("sparsity.target=0.01 model.activation=silu", "use model.activation=relu"),
        ("sparsity.target_steps=10", "without sparsity.target"),
        ("train.optimizer=sgd", "use one of adamw, muon"),
        ("train.schedule=cosine train.decay_steps=5", "use train.schedule=wsd"),
        ("train.plan_gpu=h100", "add train.dry_run=true"),
        ("train.plan_gpu=tpu train.dry_run=true", "use one of h100-nvl"),
        ("--config-dir nowhere", "is not a folder"),
        ("eval.limit=0", "eval.limit=0 is out of range"),
        ("eval.batch_size=0", "eval.batch_size=0 is out of range"),
        ("model.heads=3", "model.heads=3 does not divide"),
        ("model.heads=0", "model.heads=0 is out of range"),
        ("model.kv_heads=3", "model.kv_heads=3 does not divide"),
        ("train.micro_batch_size=3", "use a divisor, such as 2"),
        ("parallel=hsdp train.shard_size=2", "train.shard_size=2"),
        ("data=local data.files=missing.txt", "missing.txt"),
        ("model.activation=silu kernels.backend=cpu", "use kernels.backend=dense"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(capsys, tmp_path, arguments, words):
    assert words in refusal(capsys, *arguments.split())
    assert not list(tmp_path.iterdir())


def test_a_batch_that_the_ranks_cannot_share(capsys, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "8")
    line = refusal(capsys, "train.batch_size=12")
    assert line == "train.batch_size=12 cannot be split over 8 ranks; use a multiple of 8."


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu(capsys):
    assert "use train.device=cpu" in refusal(capsys, "train.device=cuda")


def test_numbers_and_paths_arrive_as_meant():
    config = load_config("train.steps=1e4", "run.dir=2024", "data.files=my texts (é)/a[1]=b's.txt")
    assert repr((config.train.steps, config.sparsity.warmup_steps, config.run.dir)) == "(10000, 10000, '2024')"
    assert config.data.files == "my texts (é)/a[1]=b's.txt"


def test_the_default_folder_follows_what_the_run_computes():
    def folder(*overrides):
        return str(run_folder(load_config(*overrides)).path)

    assert re.fullmatch(r"runs/quickstart-[0-9a-f]{8}", folder())
    assert folder("parallel=fsdp", "train.micro_batch_size=1", "data.retries=1", "train.lr=8e-3") == folder()
    assert folder("sparsity.l1=0") != folder()


def test_a_recipe_of_ones_own_is_used_and_never_shadowed(tmp_path, capsys):
    mine = tmp_path / "configs" / "recipe" / "mine.yaml"
    mine.parent.mkdir(parents=True)
    mine.write_text("# @package _global_\ndefaults:\n  - small\n  - _self_\ntrain:\n  steps: 77\n")
    config = load_config("--config-dir", "configs", "recipe=mine")
    assert (config.train.steps, config.model.hidden_size, config.run.name) == (77, 192, "mine")
    mine.write_text("train: [")
    assert "not valid YAML" in refusal(capsys, "--config-dir=configs", "recipe=mine")
    mine.rename(mine.with_name("small.yaml"))
    assert "rename it" in refusal(capsys, "--config-dir=configs", "recipe=small")


def test_cfg_prints_the_settings(capsys):
    main(["train", "recipe=2b", "--cfg", "job"])
    assert "layers: 38" in capsys.readouterr().out


def test_the_jobs_of_a_sweep_do_not_share_a_folder(capsys):
    main(["train", "--multirun", "sparsity.l1=0,1e-4", "run.dir=sweep", "train.dry_run=true"])
    assert len(set(re.findall(r"sweep/quickstart-\w+", capsys.readouterr().out))) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--help"], "examples:"),
        (["--version"], __version__),
        *(([command, "--help"], f"sparse-llm {command}") for command in COMMANDS),
        (["train", "recipe=1.5b", "train.dry_run=true"], "1,539,426,304"),
    ],
)
def test_help_and_dry_runs_do_not_load_torch(tmp_path, arguments, words):
    command = [sys.executable, "-X", "importtime", "-m", "sparse_llm", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert words in result.stdout
    assert not re.search(r"\| +(torch|huggingface_hub)$", result.stderr, re.MULTILINE)
    assert not list(tmp_path.iterdir())


def test_every_key_is_documented():
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [key for key in settings_in(Config) if f"`{key.removeprefix('data.')}`" not in docs] == []


@pytest.mark.slow
def test_the_quickstart_ends_sparse_on_the_kernels(tmp_path):
    main(["train", "train.device=cpu", "train.dtype=fp32", "run.dir=run"])
    rows = metrics(tmp_path / "run")
    validation = [row["val/ce"] for row in rows if "val/ce" in row]
    assert validation == sorted(validation, reverse=True)
    assert validation[-1] < rows[0]["loss/ce"] - 2
    assert rows[-1]["sparsity/active_fraction"] <= 0.05
    assert rows[0]["kernels/sparse_layers"] == 0 < rows[-1]["kernels/sparse_layers"]
