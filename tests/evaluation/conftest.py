import functools

import pytest
from lm_eval.tasks._index import TaskIndex

from sparse_llm.evaluation import catalog

_FOLDERS = ("arc", "gsm8k", "hellaswag", "lambada", "mmlu/default", "piqa", "wikitext")


@functools.cache
def _small_index():
    return TaskIndex.build([catalog._STOCK / folder for folder in _FOLDERS])


@pytest.fixture(autouse=True)
def small_task_index(request, monkeypatch):
    """Indexes only the stock tasks that these tests name. Exhaustive tests parse all of lm-eval's 14,000 files."""
    if not request.node.get_closest_marker("exhaustive"):
        monkeypatch.setattr(catalog, "full_index", _small_index)
