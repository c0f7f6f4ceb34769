"""A URL's query and credentials stay in the run's own folder."""

import http.server
import sys
import threading
from functools import partial

import pytest

from sparse_llm.cli.main import main
from sparse_llm.errors import without_secrets
from tests.training.runs import TINY, launch, write_documents


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://h/a.parquet?X-Amz-Signature=s3cret&b=1", "https://h/a.parquet"),
        ("https://me:s3@cret@h:80/a@b#s3cret", "https://h:80/a@b"),
        ("s3://h/a?s3cret: HTTP 403; check http://h?s3cret.", "s3://h/a: HTTP 403; check http://h."),
        ("data.files=['http://h/a?k=s3,cret','http://u:s3cret@h/b']", "data.files=['http://h/a','http://h/b']"),
        ('was "HTTP://h/a?s3cret" and', 'was "HTTP://h/a" and'),
        ("hf://datasets/o/n@main/part-?.parquet, or what?", "hf://datasets/o/n@main/part-?.parquet, or what?"),
    ],
)
def test_urls_lose_their_secrets_and_nothing_else(text, shown):
    assert without_secrets({"mix": [{"files": text, "weight": 1}]}) == {"mix": [{"files": shown, "weight": 1}]}


def with_argv(arguments):
    sys.argv[1:] = arguments  # which wandb records
    main(arguments)


@pytest.mark.slow
def test_no_card_report_wandb_file_or_log_has_them_and_a_link_may_be_signed_anew(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    write_documents(tmp_path / "text.jsonl", 40)
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://me:s3cret@127.0.0.1:{server.server_port}/text.jsonl?X-Goog-Signature=s3cret"
        short = [*TINY, "train.steps=2", f"data.files='{url}'"]
        swept = launch("--multirun", *short, "wandb.mode=offline", f"run.dir={tmp_path / 'runs'}", job=with_argv)
        (run,) = (path.parent for path in tmp_path.glob("runs/*/run.json"))
        signed_anew = launch(*short, f"data.files='{url}2'", f"run.dir={run}").check()
        other = launch(*short, f"data.files='{url.replace('text', 'gone')}'", f"run.dir={run}")
        launch(*short, f"data.files='{url}3'", "train.seed=1", f"run.dir={tmp_path / 'runs/other'}").check()
        server.shutdown()
    assert "already finished" in signed_anew.outputs[0] and "gone.jsonl" in other.outputs[0]
    main(["report", str(tmp_path / "runs"), "--no-analyze"])
    assert "s3cret" not in swept.check().outputs[0] + other.outputs[0] + "".join(capsys.readouterr())
    for folder in (run / "model", run / "wandb", tmp_path / "runs/report"):
        files = [path for path in folder.rglob("*") if path.is_file()]
        assert files and [path for path in files if b"s3cret" in path.read_bytes()] == []
