"""`sparse-llm report`: its files, its page in a browser, and both commands on a real run."""

import json
import os
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import lxml.html
import pytest
from PIL import Image

from sparse_llm.cli.main import main
from sparse_llm.report.history import read_history
from sparse_llm.report.runs import read_runs
from sparse_llm.report.spreadsheets import escape_formula
from tests.analysis.folders import HOSTILE, NEURONS, SCRIPT, add_analysis, read_csv, refusal, write_run
from tests.models import copy_of, trained_run

SHOWN = [text.replace("\x1b", r"\x1b").replace("\u202e", r"\u202e") for text in HOSTILE]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """A reported sweep whose names, settings, tasks and tokens would all do harm if taken for code."""
    sweep = tmp_path_factory.mktemp("sweeps") / "<b>sweep"
    write_run(sweep / "=1+1", loss=4.0)
    sparse = write_run(sweep / SCRIPT, {"sparsity.l1": 2e-5}, loss=4.04, nonzeros=2.0)
    write_run(sweep / "\x1b[2J", {"sparsity.l1": 1e-4, "sparsity.note": "".join(HOSTILE)}, loss=3.6, nonzeros=9.0)
    write_run(sweep / "@empty", {"sparsity.l1": 1e-3}, steps=0, finished=False)
    add_analysis(sparse, HOSTILE)
    tasks = {name: {"acc": 0.25, "acc_stderr": 0.01} for name in HOSTILE[:2]}
    (sparse / "eval.json").write_text(json.dumps({"tasks": tasks | {"words": {"perplexity": 9}}, "mean_acc": 0.25}))
    with pytest.MonkeyPatch.context() as patch, (sweep / "terminal.txt").open("w") as terminal:
        patch.setattr("sys.stdout", terminal)
        main(["report", str(sweep), "--no-analyze"])
    return sweep


def check_page(page) -> None:
    assert page.findtext(".//title") == "<b>sweep · sparse-llm report"
    assert not page.xpath("//script | //@onerror | //h1/*")
    assert all(link.startswith(("data:", "#")) for link in page.xpath("//@src | //@href"))
    assert [span.text for span in page.xpath("//p[@class='passage']/span")] == SHOWN
    assert {f'"{text}"' for text in SHOWN} <= set(page.xpath("//td/text()"))
    assert SCRIPT in page.xpath("//th/text()")
    verdict = page.find_class("verdict")[0].text_content()
    assert "l1=2e-5, with 1.00% of neurons active" in verdict
    assert f"4.0400 against 4.0000 (+1.00%), in {SCRIPT}" in verdict


@pytest.mark.slow
def test_user_text_stays_text_in_the_page_the_csv_and_the_terminal(hostile):
    check_page(lxml.html.fromstring((hostile / "report" / "report.html").read_text(encoding="utf-8")))
    runs = {row["folder"]: row for row in read_csv(hostile / "report" / "runs.csv")}
    assert runs.keys() == {"'=1+1", SCRIPT, r"\x1b[2J", "'@empty"}
    assert float(runs[r"\x1b[2J"]["loss_change"]) == pytest.approx(-0.1)  # a number keeps its sign
    chosen = runs[SCRIPT]
    assert (chosen["role"], chosen["'=1+1/acc"], chosen["mlp_speedup"]) == ("chosen", "0.25", "2.0")
    assert float(chosen["active_fraction"]) == pytest.approx(2 / NEURONS)
    tokens = [row["token"] for row in read_csv(hostile / "report" / "tokens.csv") if row["activity"] == "most"]
    assert tokens == [f"'{text}" if text == "=1+1" else text for text in SHOWN]
    printed = (hostile / "terminal.txt").read_text()
    assert SCRIPT in printed and printed.replace("\n", "").isprintable()


@pytest.mark.slow
def test_the_figures_are_files_with_something_drawn(hostile):
    figures = {path.stem: Image.open(path) for path in (hostile / "report" / "figures").rglob("*.png")}
    assert {path.stem for path in (hostile / "report" / "figures").rglob("*.pdf")} == figures.keys()
    assert {
        "training-loss",
        "loss-by-time",
        "nonzeros",
        "dead-neurons",
        "frontier",
        "l1-loss",
        "l1-training-speed",
    } <= figures.keys()
    assert {name.rpartition("-")[2] for name in figures} >= {"layers", "speedup", "tokens", "positions"}
    for image in figures.values():
        assert image.convert("RGB").convert("HSV").getextrema()[1][1] > 200  # only the data is in strong colour


@pytest.mark.slow
def test_a_browser_asks_for_nothing_but_the_page_and_runs_nothing(hostile, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    requests = []

    class Recorder(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    # The page's policy would hide a request that it tried to make, so the browser gets it without.
    lines = (hostile / "report" / "report.html").read_bytes().splitlines(keepends=True)
    unguarded = [line for line in lines if b"Content-Security-Policy" not in line]
    assert len(unguarded) == len(lines) - 1
    (tmp_path / "page.html").write_bytes(b"".join(unguarded))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Recorder, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{server.server_port}"
        command = [
            *(chromium, "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path / 'profile'}"),
            *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *(f"--log-net-log={tmp_path / 'net.json'}", "--dump-dom", f"{origin}/page.html"),
        ]
        try:
            ended = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=240)
        finally:
            server.shutdown()
    check_page(lxml.html.fromstring(ended.stdout))
    assert requests == ["/page.html"]
    # The log also has the browser's own attempts, which no page initiates.
    events = [event.get("params", {}) for event in json.loads((tmp_path / "net.json").read_text())["events"]]
    started = [event for event in events if "url" in event and "initiator" in event]
    assert f"{origin}/page.html" in [event["url"] for event in started]
    assert not [event for event in started if event["initiator"] == origin]


@pytest.mark.parametrize("start", ["=", "+", "-", "@", " =", "\t=", "\r=", "\n@"])
def test_no_cell_starts_like_a_formula(start):
    assert escape_formula(f"{start}1+1")[0] in "'\\"


def test_bad_input_gets_one_line(tmp_path, capsys):
    assert "no run in" in refusal(capsys, "report", tmp_path)
    assert "does not exist" in refusal(capsys, "report", tmp_path / "absent")
    run = write_run(tmp_path / "run")
    assert "is a file" in refusal(capsys, "report", run / "run.json")
    assert "another --output" in refusal(capsys, "report", run, "--output", run / "run.json")


def test_runs_with_nothing_to_draw_still_get_a_page(tmp_path, capsys):
    write_run(tmp_path / "no-weights", steps=0)
    write_run(tmp_path / "silu", {"model.activation": "silu"}, steps=0)
    (write_run(tmp_path / "damaged") / "config.yaml").unlink()
    main(["report", str(tmp_path)])
    out, err = capsys.readouterr()
    assert err.splitlines() == ["Analyzing no-weights (1 of 1)"]
    page = (tmp_path / "report" / "report.html").read_text(encoding="utf-8")
    for expected in ("Its analysis is not stored", "Without zeros", "unreadable"):
        assert expected in out and expected in page


@pytest.mark.slow
def test_a_real_run_is_analyzed_once_and_agrees_with_its_trainer(tmp_path, tmp_path_factory, capsys):
    run = copy_of(trained_run(tmp_path_factory), tmp_path)
    stored = run / "analysis.json"
    last = json.loads((run / "metrics.jsonl").read_text().splitlines()[-1])

    main(["analyze", str(run / "checkpoints" / "step-15")])
    assert "at step 15" in capsys.readouterr().out and not stored.exists()
    (run / "model").rename(tmp_path / "model")
    main(["analyze", str(run), "--tokens", "192", "--dtype", "fp32"])
    early = json.loads(stored.read_text())
    assert (early["step"], early["tokens"], early["seq_len"]) == (20, 192, 32)  # the trainer's six validation rows
    assert sum(layer["mean_nonzeros"] for layer in early["layers"]) / 2 == pytest.approx(last["val/nonzeros"], rel=1e-6)

    (tmp_path / "model").rename(run / "model")
    main(["report", str(run)])
    assert json.loads(stored.read_text())["step"] is None
    (row,) = read_csv(run / "report" / "runs.csv")
    assert (row["run"], row["status"], float(row["val_loss"])) == ("run", "finished", last["val/ce"])
    assert float(row["active_fraction"]) == pytest.approx(last["val/nonzeros"] / 98)
    assert len(read_csv(run / "report" / "layers.csv")) == 2

    assert not read_runs([run])[0].wants_analysis


def test_time_is_the_sum_of_the_steps_own_times():
    rows = [
        {"step": step, "tokens": 600 * step, "perf/tokens_per_second": speed}
        for step, speed in ((1, 10), (2, 5), (3, 20))
    ]
    history = read_history(json.dumps(row).encode() for row in rows)
    assert history.minutes_at(history.steps).tolist() == [1, 3, 3.5]
