import pytest

from sparse_llm.analysis import speed


@pytest.fixture(autouse=True)
def fewest_timing_rounds(monkeypatch):
    monkeypatch.setattr(speed, "_ROUNDS", 1)
    monkeypatch.setattr(speed, "_TURN_SECONDS", 0)
