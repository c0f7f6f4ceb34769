"""lm-eval's progress bars, in a log and on a terminal."""

import itertools
import sys
from types import SimpleNamespace

from tqdm import tqdm

from sparse_llm.evaluation import console


def score(requests):
    for _ in tqdm(range(requests), desc="Scoring", mininterval=0, miniters=1):
        pass
    print("a warning", file=sys.stderr)


def test_a_log_gets_a_line_every_ten_seconds_and_all_other_text(capsys, monkeypatch):
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=itertools.count().__next__))  # a second a redraw
    with console.quietly(rank=0):
        score(25)
    first, second, *rest = capsys.readouterr().err.split("\n")
    assert first.startswith("Scoring") and " 9/25 " in first and " 19/25 " in second
    assert "\r" not in first + second
    assert rest == ["a warning", ""]


def test_a_terminal_gets_the_bar_from_rank_zero_alone(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with console.quietly(rank=1):
        score(3)
    assert capsys.readouterr().err == ""
    with console.quietly(rank=0):
        score(3)
    assert "\rScoring: 100%" in capsys.readouterr().err
