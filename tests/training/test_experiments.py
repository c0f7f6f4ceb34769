"""Sweeps as people drive them: by a searching sweeper, and by wandb's agent."""

import json
import shutil

import pytest

from sparse_llm import load_config, train
from sparse_llm.cli.main import main
from tests.training.runs import launch, metrics, refusal, write_documents
from tests.training.test_run import wandb_records

pytestmark = pytest.mark.slow

NOTE = """
import pathlib
from hydra.experimental.callback import Callback

class Note(Callback):
    def on_job_end(self, config, job_return, **_):
        with pathlib.Path(__file__).with_suffix(".txt").open("a") as file:
            print(job_return.return_value, file=file)
"""


def test_each_job_returns_its_validation_loss(tiny, tmp_path, monkeypatch):
    (tmp_path / "objectives.py").write_text(NOTE)
    monkeypatch.syspath_prepend(tmp_path)
    note = "+hydra.callbacks.note._target_=objectives.Note"
    main(["train", *tiny, "train.steps=2", "-m", "train.lr=1e-3,1e-2", note, f"run.dir={tmp_path / 'sweep'}"])
    losses = {metrics(path.parent)[-1]["val/ce"] for path in tmp_path.glob("sweep/*/model")}
    assert len(losses) == 2 and set(map(float, (tmp_path / "objectives.txt").read_text().split())) == losses


@pytest.mark.parametrize(
    ("words", "way_out"),
    [
        (["hydra.run.dir=out"], "run.dir"),
        (["-m", "hydra.sweep.subdir=out"], "run.dir"),
        (["hydra.sweep.dir=out"], "add --multirun"),
        (["hydra/launcher=basic"], "add --multirun"),
        (["--train.lr", "0.1"], "train.lr=VALUE"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(tiny, tmp_path, monkeypatch, capsys, words, way_out):
    monkeypatch.chdir(tmp_path)
    assert way_out in refusal(capsys, *tiny, *words)
    assert not list(tmp_path.iterdir())


def logged(folder):
    records = list(wandb_records(folder))
    histories = (record.history.item for record in records if record.HasField("history"))
    rows = [{item.key or item.nested_key[0]: json.loads(item.value_json) for item in items} for items in histories]
    return [record.run for record in records if record.HasField("run")], rows


def test_an_agents_trial_gets_its_own_id_name_folder_and_scores(tiny, tmp_path):
    text, run = write_documents(tmp_path / "text.jsonl", 3000), tmp_path / "run"
    command = (*tiny, f"data.files={text}", "eval.tasks=[heldout]", "--train.steps=3", f"run.dir={run}")
    for trial in ("first", "again"):  # the second finds the run finished
        variables = {"WANDB_RUN_ID": trial, "WANDB_NAME": "mine", "WANDB_DIR": str(tmp_path / trial)}
        launch(*command, env={"WANDB_MODE": "offline", **variables}).check()
        (own, *_), rows = logged(tmp_path / trial)
        assert (own.run_id, own.display_name) == (trial, "mine")
        assert rows[-1]["eval/heldout/acc"] == json.loads((run / "eval.json").read_text())["mean_acc"]
        assert metrics(run)[-1]["val/ce"] in [row.get("val/ce") for row in rows]


def within_an_open_run(arguments):
    import wandb

    with wandb.init(id="open") as trial:
        train(load_config(*arguments[1:]))
        trial.log({"after": 1})
    wandb.teardown()


def test_an_open_run_gets_the_metrics_and_stays_open(tiny, tmp_path):
    variables = {"WANDB_MODE": "offline", "WANDB_DIR": str(tmp_path)}
    launch(*tiny, "train.steps=3", f"run.dir={tmp_path / 'run'}", env=variables, job=within_an_open_run).check()
    runs, rows = logged(tmp_path)
    assert {run.run_id for run in runs} == {"open"}
    assert [row["step"] for row in rows if "loss/ce" in row] == [1, 2, 3] and rows[-1]["after"] == 1


def test_a_copy_gets_an_id_of_its_own_and_a_moved_run_keeps_its_id(tiny, tmp_path):
    def id_after_a_start(run):
        launch(*tiny, "train.steps=2", f"run.dir={run}").check()
        return json.loads((run / "run.json").read_text())["id"]

    first = id_after_a_start(tmp_path / "run")
    assert id_after_a_start(shutil.copytree(tmp_path / "run", tmp_path / "copy")) != first
    assert id_after_a_start((tmp_path / "run").rename(tmp_path / "moved")) == first


def test_a_score_is_computed_again_when_its_shots_or_its_task_change(tiny, tmp_path):
    rows = [{"question": f"ab {number}", "choices": ["a", "b"], "answer": number % 2} for number in range(6)]
    (tmp_path / "quiz.jsonl").write_text("\n".join(map(json.dumps, rows)))
    task = {"task": "quiz", "dataset_path": "json", "dataset_kwargs": {"data_files": str(tmp_path / "quiz.jsonl")}}
    task |= {"test_split": "train", "fewshot_split": "train", "output_type": "multiple_choice"}
    task |= {"doc_to_choice": "choices", "doc_to_target": "answer", "metric_list": [{"metric": "acc"}]}
    counts = []
    for prompt, shots in (("question", "null"), ("question", "null"), ("question", 1), ("Q: {{question}}", 1)):
        (tmp_path / "quiz.yaml").write_text(json.dumps(task | {"doc_to_text": prompt}))
        scoring = (f"eval.tasks=[{tmp_path / 'quiz.yaml'}]", f"eval.num_fewshot={shots}")
        launch(*tiny, "train.steps=2", *scoring, f"run.dir={tmp_path / 'run'}").check()
        counts.append(len(list(tmp_path.glob("run/eval*.json"))))
    assert counts == [1, 1, 2, 3]
