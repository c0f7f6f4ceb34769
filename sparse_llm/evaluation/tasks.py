"""Builds lm-eval's tasks: from the hub, from local parquet files, or from a run's held-out text."""

from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from datasets import Dataset, DatasetDict
from lm_eval.tasks import TaskManager
from lm_eval.tasks._index import Entry, Kind
from lm_eval.tasks._yaml_loader import load_yaml

from sparse_llm.errors import one_line
from sparse_llm.evaluation.config import HELDOUT, EvalConfig, EvalError, Found, find_tasks, is_own_task
from sparse_llm.evaluation.heldout import read_heldout

FEWSHOT_SEED = 1234  # lm-eval's own


def build_tasks(config: EvalConfig, heldout: Path | None) -> dict[str, Any]:
    """The tasks and groups, as lm-eval's `evaluate` takes them."""
    built: dict[str, Any] = {"tasks": {}, "groups": {}}
    for name in config.names:
        try:
            found = Found(name, {name: _heldout_entry(heldout)}, []) if name == HELDOUT else find_tasks(name)
            local = found.stock if config.data_dir is not None else []
            manager = TaskManager(include_defaults=False)
            manager.task_index.update(found.entries)
            manager.task_index.update(
                {task: _local_entry(found.entries[task], config.data_file(task)) for task in local}
            )
            loaded = manager.load([found.name])
        except EvalError:
            raise
        except Exception as error:  # a task runs code of its own, and the hub's client
            cause = f"{type(error).__name__}: {one_line(error)}"
            raise EvalError(f"Cannot load the task {name} ({cause}); {_advice(name, config, error)}.") from error
        for task_name, task in loaded["tasks"].items():
            _set_shots(task_name, task, config, is_local=task_name in local)
        for kind, known in built.items():
            known.update(loaded[kind])
    return built


def _advice(name: str, config: EvalConfig, error: Exception) -> str:
    if isinstance(error, ImportError):
        return "install the package that it needs"
    if is_own_task(name) or name == HELDOUT:
        return "correct its file"
    if config.data_dir is not None:
        return "its file in eval.data_dir must have the columns that the hub's data set has"
    return "check the network, or put TASK.parquet files in a folder and set eval.data_dir"


def _local_entry(stock: Entry, path: Path) -> Entry:
    if stock.kind == Kind.PY_TASK:
        raise EvalError(f"The task {stock.name} loads its data by code of its own; use eval.data_dir=null for it.")
    fields = load_yaml(stock.yaml_path) | _only_split(Dataset(pq.read_table(path)))
    if shots := fields.get("fewshot_config"):
        fields["fewshot_config"] = shots | {"split": None}
    return Entry(stock.name, Kind.TASK, yaml_path=None, cfg=fields)


def _heldout_entry(path: Path | None) -> Entry:
    if path is None:
        raise EvalError("The task heldout is made from a run's own text; evaluate a run, or name another task.")
    fields = {
        "task": HELDOUT,
        "output_type": "multiple_choice",
        # Column names, not templates, so that lm-eval takes the text as it is.
        "doc_to_text": "context",
        "doc_to_choice": "choices",
        "doc_to_target": "answer",
        "target_delimiter": "",
        "num_fewshot": 0,
        "metric_list": [{"metric": "acc", "aggregation": "mean", "higher_is_better": True}],
    }
    return Entry(HELDOUT, Kind.TASK, yaml_path=None, cfg=fields | _only_split(Dataset.from_list(read_heldout(path))))


def _only_split(rows: Dataset) -> dict[str, Any]:
    # In memory: `load_dataset` would read the path as a glob, lock a cache and report the use to the hub.
    others = dict.fromkeys(("training_split", "validation_split", "fewshot_split", "dataset_kwargs"))
    return {**others, "test_split": "test", "custom_dataset": lambda **_: DatasetDict(test=rows)}


def _set_shots(name: str, task: Any, config: EvalConfig, is_local: bool) -> None:
    """Sets `num_fewshot` as the lm_eval command does: a task that specifies zero keeps zero."""
    own = task.get_config("num_fewshot")
    shots = (own or 0) if config.num_fewshot is None or own == 0 else config.num_fewshot
    if shots and is_local and task.fewshot_cfg.samples is None:
        raise EvalError(
            f"The task {name} would take {shots} examples from its training split, which eval.data_dir does not hold; "
            f"use eval.num_fewshot=0 or eval.data_dir=null."
        )
    task.set_config(key="num_fewshot", value=shots)
    task.set_fewshot_seed(seed=FEWSHOT_SEED)
