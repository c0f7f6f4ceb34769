"""The evaluation with which training ends."""

import json
import shlex
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.evaluation import catalog
from sparse_llm.evaluation.config import PAPER_TASKS
from tests.training.runs import assert_identical, refusal, write_documents


def test_each_recipe_ends_with_its_tasks():
    assert load_config("recipe=1.5b").eval.names == list(PAPER_TASKS)
    assert load_config().eval.names == load_config("recipe=small").eval.names == ["heldout"]


def test_a_misspelt_task_is_refused_before_training(tiny, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(catalog, "full_index", dict)  # lm-eval's takes seconds to build
    assert "did you mean hellaswag?" in refusal(capsys, *tiny, "eval.tasks=[helaswag]", f"run.dir={tmp_path}")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_too_little_text_for_heldout_is_said_and_is_no_failure(tiny, reference, tmp_path, capsys):
    run = shutil.copytree(reference, tmp_path / "run")
    main(["train", *tiny, f"run.dir={run}", "eval.tasks=[heldout]"])
    assert "Skipping a task. The held-out text is too short" in capsys.readouterr().out
    assert not list(run.glob("eval*"))


@pytest.mark.slow
def test_a_run_is_scored_once_for_each_request(tiny, tmp_path):
    run, held_out = tmp_path / "run", write_documents(tmp_path / "held-out.jsonl", 40, seed=1)
    for limit in (6, 6, 4):
        main(
            [
                "train",
                *tiny,
                f"run.dir={run}",
                f"data.validation_files={held_out}",
                "eval.tasks=[heldout]",
                f"eval.limit={limit}",
            ]
        )
    examples = {path.name: json.loads(path.read_text())["tasks"]["heldout"]["examples"] for path in run.glob("eval*")}
    assert examples == {"eval.json": 6, "eval.2.json": 4}


@pytest.mark.slow
def test_a_failed_evaluation_keeps_the_model_and_prints_a_command_that_works(tiny, reference, tmp_path, capsys):
    run, tasks = tmp_path / "it's [a], run", tmp_path / "my tâsks"
    tasks.mkdir()
    pq.write_table(pa.table({"wrong": ["column"]}), tasks / "piqa.parquet")
    with pytest.raises(SystemExit, match="1"):
        main(["train", *tiny, f'run.dir="{run}"', "eval.tasks=[piqa]", f"eval.data_dir={tasks}"])
    assert_identical(run, reference)
    assert not list(run.glob("eval*"))

    program, *arguments = shlex.split(capsys.readouterr().err.partition("To repeat it: ")[2])
    pq.write_table(pa.table({"goal": ["ab"], "sol1": ["cd"], "sol2": ["ef"], "label": [0]}), tasks / "piqa.parquet")
    main(arguments)
    assert program == "sparse-llm"
    assert json.loads((run / "eval.json").read_text())["tasks"]["piqa"]["examples"] == 1
