import csv
import gc
import logging
import os
from pathlib import Path

import pytest

# Set on import, so that processes which tests start inherit them.
os.environ["WANDB_MODE"] = "disabled"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run all that CI only samples")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would order the files by their number of tests


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]
    # The slow files first and the quick ones last, so that the workers end together.
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path.parent.name != "fake_gpu", item.path not in slow))


def pytest_collection_finish():
    gc.freeze()  # each run collects garbage twice, which would walk through all of torch and transformers


@pytest.fixture(autouse=True)
def _own_csv_limit():
    """The limit is the process's, and reading a CSV file sets it."""
    limit = csv.field_size_limit()
    yield
    csv.field_size_limit(limit)


@pytest.fixture(autouse=True)
def _no_closed_log_handler():
    """A command's handler writes to the stderr of the test that ran it, which `capsys` closes when that test ends."""
    logger = logging.getLogger("sparse_llm")
    logger.handlers = [handler for handler in logger.handlers if not handler.stream.closed]


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """Real text in corpus/, and the evaluation tasks in eval/."""
    if not (folder := os.environ.get("SPARSE_LLM_TEST_DATA")):
        pytest.skip("SPARSE_LLM_TEST_DATA does not name a folder with corpus/ and eval/")
    return Path(folder)
