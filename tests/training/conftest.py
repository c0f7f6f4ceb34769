from pathlib import Path

import pytest

from tests.training.runs import TINY, launch, write_documents


@pytest.fixture(scope="session")
def tiny(tmp_path_factory) -> list[str]:
    """Overrides for a run of 20 steps that passes over its data more than twice."""
    path = write_documents(tmp_path_factory.mktemp("text") / "text.jsonl", 40)
    return [*TINY, f"data.files={path}"]


@pytest.fixture(scope="session")
def reference(tiny, tmp_path_factory) -> Path:
    """That run, unbroken and in one process. Copy it before changing it."""
    run = tmp_path_factory.mktemp("reference")
    launch(*tiny, f"run.dir={run}").check()
    return run
