"""The check of task names, the held-out task's questions, and the summary of scores."""

import json
import random
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_llm.data.errors import DataError
from sparse_llm.data.tokenizer import for_transformers, train_tokenizer
from sparse_llm.evaluation import catalog
from sparse_llm.evaluation.config import EvalConfig, EvalError, check_tasks, find_tasks
from sparse_llm.evaluation.heldout import read_heldout, write_heldout
from sparse_llm.evaluation.results import summarise_scores
from tests.training.runs import ROOT, documents


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"tasks": ["piqa", "helaswag"]}, "did you mean hellaswag?"),
        ({"tasks": "held_out"}, "did you mean heldout?"),
        ({"tasks": ["lambada_opena"]}, "did you mean lambada_openai?"),
        ({"tasks": ["zzzzzz"]}, "lm_eval ls tasks"),
        ({"tasks": [1]}, "a list of names"),
        ({"tasks": ["mine.yaml"]}, "does not exist"),
        ({"data_dir": "/nowhere"}, "not a folder"),
    ],
)
def test_refuses_a_bad_config(fields, reason):
    with pytest.raises(EvalError, match=reason):
        check_tasks(EvalConfig(**fields))


def test_refuses_a_bad_data_file(tmp_path):
    config, path = EvalConfig(["heldout", "arc_easy"], data_dir=str(tmp_path)), tmp_path / "arc_easy.parquet"
    (tmp_path / "arc-easy.parquet").touch()
    with pytest.raises(EvalError, match="rename arc-easy"):
        check_tasks(config)
    path.write_text("cut short")
    with pytest.raises(EvalError, match="not a whole parquet"):
        check_tasks(config)
    pq.write_table(pa.table({"question": []}), path)
    with pytest.raises(EvalError, match="no rows"):
        check_tasks(config)


def test_the_check_imports_nothing_heavy():
    code = (
        "import sys; from sparse_llm.evaluation.config import *; check_tasks(EvalConfig([*PAPER_TASKS, 'heldout']));"
        "print({'torch', 'lm_eval', 'transformers', 'datasets'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_catalog_is_lm_evals_index():
    from lm_eval.tasks import TaskManager

    assert catalog.full_index().keys() == TaskManager().task_index.keys()


@pytest.mark.parametrize("size", ["small", pytest.param("full", marks=[pytest.mark.slow, pytest.mark.exhaustive])])
def test_tasks_tags_and_groups_are_found_as_in_the_index(size):
    index = catalog.full_index()  # conftest.py chooses its size
    for name in ("wikitext", "gsm8k_cot", "lambada_openai", "arc_easy"):  # the shortcut finds what the whole would
        assert find_tasks(name).entries[name].yaml_path == index[name].yaml_path
    assert find_tasks("ai2_arc").stock == ["arc_challenge", "arc_easy"]
    assert len(find_tasks("mmlu").stock) == 57


@pytest.mark.slow
def test_our_files_do_not_stand_in_for_the_packages_of_their_names():
    # torch and transformers are optional for `evaluate`, and slow to import.
    code = (
        "import os, sys; os.environ['USE_TORCH'] = '0'; sys.modules['transformers'] = None;"
        "import evaluate, importlib.util as u; print(evaluate.load.__module__, u.find_spec('kernels').origin)"
    )
    module, kernels = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert module == "evaluate.loading"
    assert not kernels.startswith(str(ROOT / "kernels"))


@pytest.mark.parametrize("seed", range(6))
def test_heldout_questions_come_from_the_text_and_fit(seed, tmp_path):
    rng = random.Random(seed)
    unspaced = ["".join(rng.choices("山川日月火水木金土", k=80)) for _ in range(20)]
    texts = unspaced if seed % 3 == 0 else [*documents(40, seed), "", " ", "{{ a }} ['b'] " * 9]
    tokenizer, seq_len = for_transformers(*train_tokenizer(texts, 280)), rng.choice([8, 16, 128])
    for name in ("a.json", "b.json"):
        write_heldout(tmp_path / name, texts, tokenizer, seq_len)
    questions = read_heldout(tmp_path / "a.json")
    assert questions == read_heldout(tmp_path / "b.json")
    assert {question["answer"] for question in questions} == {0, 1, 2, 3}
    for question in questions:
        context, choices = question["context"], question["choices"]
        assert len(set(choices)) == 4
        assert any(context + choices[question["answer"]] in text for text in texts)
        assert all(0 < len(tokenizer.encode(context + c)) - len(tokenizer.encode(context)) <= seq_len for c in choices)
    write_heldout(tmp_path / "a.json", documents(40, 99), tokenizer, seq_len)
    assert read_heldout(tmp_path / "a.json") == questions


def test_heldout_refuses_too_little_text_and_a_newer_format(tmp_path):
    path = tmp_path / "heldout.json"
    with pytest.raises(DataError, match="too short"):
        write_heldout(path, ["abc"], for_transformers(*train_tokenizer(["abc"], 260)), 16)
    assert not path.exists()
    path.write_text(json.dumps({"format_version": 2}))
    with pytest.raises(EvalError, match="upgrade"):
        read_heldout(path)


def test_a_group_counts_once_in_the_mean():
    def row(acc, error):
        return {"alias": "x", "acc,none": acc, "acc_stderr,none": error}

    rows = {"a": row(0.5, 0.03), "g": row(0.25, 0.04), "m": row(1.0, "N/A"), "p": {"perplexity,none": float("inf")}}
    summary = summarise_scores({"results": rows, "n-samples": {}, "n-shot": {}, "group_subtasks": {"g": ["m"]}})
    assert (summary["mean_acc"], summary["mean_acc_stderr"]) == (0.375, pytest.approx(0.025))
    assert summary["tasks"]["m"]["acc_stderr"] is summary["tasks"]["p"]["perplexity"] is None
