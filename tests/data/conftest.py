import os
from pathlib import Path

import pytest
from huggingface_hub import constants

from tests.data.hub_server import HubServer


@pytest.fixture
def hub(monkeypatch):
    # The login of whoever runs the tests stays out of them.
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    with HubServer(page_size=3) as server:
        yield server


@pytest.fixture
def real_corpus() -> Path:
    if not (folder := os.environ.get("SPARSE_LLM_TEST_DATA")):
        pytest.skip("SPARSE_LLM_TEST_DATA does not name a folder with corpus/*.parquet")
    return Path(folder) / "corpus"
