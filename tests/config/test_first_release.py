"""Runs and sweeps that began before the small recipes were tuned."""

import shutil
from pathlib import Path

import pytest
import yaml

from sparse_llm.cli.main import main
from tests.training.runs import assert_identical, write_documents

pytestmark = pytest.mark.slow
SHORT = [
    *("model.layers=1", "model.hidden_size=24", "model.intermediate_size=32", "data=local", "data.files=text.jsonl"),
    *("data.vocab_size=300", "train.steps=4", "train.seq_len=8", "checkpoint.every=2", "eval.tasks=[]"),
]
TOLD = "goes on with the old settings of its recipe"


@pytest.fixture(autouse=True)
def _in_a_folder_with_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_documents(tmp_path / "text.jsonl", 40)


def as_a_release_left_it(run):
    """Stopped after step 2, and without what that release did not write. Gives a copy of the finished run."""
    finished = shutil.copytree(run, Path("finished", run.name))
    for path in ("model", "checkpoints/step-4"):
        shutil.rmtree(run / path)
    (run / "setup.json").unlink()
    settings = yaml.safe_load((run / "config.yaml").read_text())
    for key in ("optimizer", "schedule", "decay_steps", "continue_data"):
        del settings["train"][key]
    (run / "config.yaml").write_text(yaml.safe_dump(settings))
    return finished


@pytest.mark.parametrize(
    ("recipe", "folder"), [("quickstart", []), ("small", ["run.dir=runs/mine"]), ("small", []), ("mine", [])], ids=str
)
def test_a_run_resumes_under_its_command(recipe, folder, capsys):
    for name, base in (("mine", "small"), ("mine_adamw", "small_adamw")):
        Path("configs/recipe").mkdir(parents=True, exist_ok=True)
        Path(f"configs/recipe/{name}.yaml").write_text(
            f"# @package _global_\ndefaults: [{base}, _self_]\ntrain: {{seed: 3}}"
        )
    command = ["train", "--config-dir", "configs", *SHORT, *folder]
    main([*command, f"recipe={recipe}_adamw", f"run.name={recipe}"])
    (run,) = Path("runs").iterdir()
    finished = as_a_release_left_it(run)
    capsys.readouterr()
    for words in ("Resuming from", "already finished"):
        main([*command, *([] if recipe == "quickstart" else [f"recipe={recipe}"])])
        output = capsys.readouterr().out
        assert TOLD in output and words in output
    assert list(Path("runs").iterdir()) == [run]
    assert_identical(run, finished)


def optimizers(sweep):
    settings = (yaml.safe_load(path.read_text()) for path in Path(sweep).glob("*/config.yaml"))
    return {each["train"]["seed"]: each["train"]["optimizer"] for each in settings}


@pytest.mark.parametrize(
    "folder", [[], pytest.param(["run.dir=runs/sweep"], marks=pytest.mark.exhaustive)], ids=["unnamed", "named"]
)
def test_a_sweep_goes_on_with_its_old_settings_in_the_jobs_that_had_not_begun_too(folder, capsys):
    command = ["train", "--multirun", *SHORT, *folder]
    main([*command, "recipe=small_adamw", "run.name=small", "train.seed=1"])
    (run,) = Path("runs/sweep").glob("small-*")
    finished = as_a_release_left_it(run)
    main([*command, "recipe=small", "train.seed=0,1,2"])
    assert capsys.readouterr().out.count(TOLD) == 3
    assert_identical(run, finished)
    main([*command, "recipe=small", "train.seed=3,4"])  # another sweep, which only shares the folder
    assert optimizers("runs/sweep") == {0: "adamw", 1: "adamw", 2: "adamw", 3: "muon", 4: "muon"}


def settings_of(sweep):
    return {path.parent.name: yaml.safe_load(path.read_text())["train"] for path in Path(sweep).glob("*/config.yaml")}


def test_a_new_run_on_the_untuned_recipe_is_not_taken_for_an_old_one(capsys):
    main(["train", "--multirun", *SHORT, "recipe=small_adamw,small", "run.name=cmp"])
    assert sorted(train["optimizer"] for train in settings_of("runs/sweep").values()) == ["adamw", "muon"]
    assert TOLD not in capsys.readouterr().out


def test_the_order_of_a_sweep_changes_no_jobs_settings():
    given = [*SHORT, "train.optimizer=adamw", "train.lr=3e-3", "train.warmup_steps=1", "sparsity.l1=0"]
    for order in ("cosine,wsd", "wsd,cosine"):
        main(["train", "--multirun", *given, f"train.schedule={order}", f"run.dir={order.replace(',', '-')}"])
    assert settings_of("cosine-wsd") == settings_of("wsd-cosine")
    assert {train["decay_steps"] for train in settings_of("cosine-wsd").values()} == {None, 2}
