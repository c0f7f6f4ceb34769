"""Reading from a hub that moves on, throttles, stalls and goes down."""

import json
import os
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import torch
from huggingface_hub import constants

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.data.sources import network
from tests.data.corpora import first_epoch, make_corpus, numbered_texts, stack, take, take_on_ranks, validation_texts
from tests.data.hub_server import FAULTS, parquet_bytes

REPO = "owner/edu"
TEXTS = numbered_texts(480)
SUBSETS = {"default": "data/*/*", "small": "sample/train-*"}


def publish(hub, texts=TEXTS, rows_per_group=10):
    files = {f"data/dump {i % 2}/{i}.parquet": parquet_bytes(texts[i::6], rows_per_group) for i in range(6)}
    files["sample/train-0.parquet"] = parquet_bytes(texts[:50])
    files["sample/test-0.parquet"] = parquet_bytes(texts[50:60])
    return hub.publish(REPO, files, SUBSETS)


def options(hub, **changes):
    usual = {"name": "hub", "repo": REPO, "stream": True, "vocab_size": 300, "endpoint": hub.url, "backoff": 0.001}
    return usual | changes


def content_reads(requests):
    return [(request.path, request.range) for request in requests if request.path.startswith("/blobs/")]


def run_python(code, *arguments, **environment):
    environment = os.environ | {"HF_HUB_DISABLE_IMPLICIT_TOKEN": "1", "HF_HUB_OFFLINE": "0"} | environment
    done = subprocess.run([sys.executable, "-c", code, *arguments], env=environment, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@pytest.mark.slow
def test_the_datasets_library_reads_the_same_documents_from_the_same_server(hub, tmp_path):
    publish(hub)
    code = """if True:
        import json, sys, datasets
        datasets.config.USE_PARQUET_EXPORT = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False  # other hosts
        streams = [datasets.load_dataset(sys.argv[1], s, split="train", streaming=True) for s in (None, "small")]
        print(json.dumps([[row["text"] for row in stream] for stream in streams]))
    """
    environment = {"HF_ENDPOINT": hub.url, "HF_HOME": str(tmp_path / "hf"), "HF_HUB_DISABLE_TELEMETRY": "1"}
    out = run_python(code, REPO, **environment, USE_TORCH="0")  # torch is optional for `datasets`, and slow to import
    for subset, theirs in zip((None, "small"), json.loads(out), strict=True):
        corpus = make_corpus(tmp_path / str(subset), **options(hub, subset=subset))
        validation = validation_texts(corpus, 1000)
        assert sorted(first_epoch(corpus)[: len(theirs) - len(validation)] + validation) == sorted(theirs)
        assert len(theirs) == (50 if subset else 480)


def test_a_run_stays_on_the_commit_it_first_saw_and_lists_only_once(hub, tmp_path):
    commit = publish(hub)
    before = stack(take(make_corpus(tmp_path / "data", **options(hub)), 20))
    publish(hub, numbered_texts(480, seed=1))
    hub.requests.clear()
    assert torch.equal(stack(take(make_corpus(tmp_path / "data", **options(hub, retries=3)), 20)), before)
    assert all(r.path.startswith(("/blobs/", f"/datasets/{REPO}/resolve/{commit}/")) for r in hub.requests)
    assert not torch.equal(stack(take(make_corpus(tmp_path / "new", **options(hub)), 20)), before)
    assert torch.equal(stack(take(make_corpus(tmp_path / "old", **options(hub, revision=commit)), 20)), before)


@pytest.mark.slow
def test_ranks_fetch_only_their_own_rows_and_a_resume_seeks(hub, tmp_path):
    publish(hub, numbered_texts(12_000, most_words=200), rows_per_group=50)
    corpus = make_corpus(tmp_path / "data", **options(hub, prefetch=1))

    def groups_read(steps, **changes):
        hub.requests.clear()
        batches = take(corpus, steps, batch_size=8, seq_len=2048, **changes)
        reads = content_reads(hub.requests)
        assert len(reads) == len(set(reads))
        return {(path, span) for path, span in reads if span[1] - span[0] + 1 != 1 << 16}, batches  # not the footers

    by_rank = [groups_read(2, rank=rank, world_size=4)[0] for rank in range(4)]
    assert all(by_rank)
    assert sum(map(len, by_rank)) == len(set().union(*by_rank))

    at_start, _ = groups_read(1)
    passed, batches = groups_read(50)
    resumed, _ = groups_read(1, state=batches[-1].state)
    assert len(passed) > 100
    assert len(resumed) <= 8 * 5  # for each lane: the current row group and those read ahead
    assert not resumed & at_start


def test_preparing_reads_a_few_files_however_many_there_are(hub, tmp_path):
    tokenizer = make_corpus(tmp_path / "sample", name="local", files=__file__, format="text").tokenizer
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    hub.page_size = 1000
    hub.publish(REPO, {f"data/{i}.parquet": parquet_bytes([f"text {i}", f"more {i}"]) for i in range(1500)})
    make_corpus(tmp_path / "data", **options(hub, tokenizer=str(tmp_path / "tokenizer")))
    assert len({path for path, _ in content_reads(hub.requests)}) <= 10


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_retried(hub, tmp_path, fault):
    publish(hub)
    corpus = make_corpus(tmp_path / "data", **options(hub, timeout=0.2))
    clean = stack(take(corpus, 5))
    hub.fail(fault, fault, fault)
    assert torch.equal(stack(take(corpus, 5)), clean)
    assert sum(request.fault == fault for request in hub.requests) == 3


@pytest.mark.slow
@pytest.mark.parametrize("stream", [True, False])
def test_no_document_is_lost_or_repeated_under_random_faults(hub, tmp_path, stream):
    publish(hub)
    clean = make_corpus(tmp_path / "clean", **options(hub, stream=stream))
    whole, _ = take_on_ranks(clean, 24, 1, seq_len=128)
    hub.fail_at_random(0.15 if stream else 0.5)
    corpus = make_corpus(tmp_path / "data", **options(hub, stream=stream, timeout=0.1, retries=100, backoff=0))
    training = sorted(set(TEXTS) - set(validation_texts(corpus, 1000)))
    assert sorted(first_epoch(corpus)[: len(training)]) == training
    state = None
    for part, world_size in zip(whole.chunk(4), (1, 2, 4, 1), strict=True):
        tokens, state = take_on_ranks(corpus, 6, world_size, seq_len=128, state=state)
        assert torch.equal(tokens, part)
    injected = {request.fault for request in hub.requests} - {None}
    assert injected == set(FAULTS) if stream else injected


@pytest.mark.parametrize(
    ("outage", "cause"),
    [(503, "HTTP 503"), (429, "HTTP 429"), pytest.param("stall", "no answer for 0.2 s", marks=pytest.mark.slow)],
)
def test_an_outage_ends_with_its_cause_and_the_run_resumes(hub, tmp_path, outage, cause):
    publish(hub)
    corpus = make_corpus(tmp_path / "data", **options(hub))
    impatient = open_corpus(DataConfig(**options(hub, timeout=0.2, retries=2, prefetch=1)), tmp_path / "data")
    with impatient.batches(seed=0, batch_size=4, seq_len=256) as loader:
        batches = [next(loader)]
        hub.outage = outage
        with pytest.raises(DataError, match=f"parquet: {cause}.*after 3 tries"):
            while True:
                batches.append(next(loader))
        with pytest.raises(DataError, match=cause):
            next(loader)
    hub.outage = None
    batches += take(corpus, 3, seq_len=256, state=batches[-1].state)
    assert torch.equal(stack(batches), stack(take(corpus, len(batches), seq_len=256)))


def test_waits_double_obey_retry_after_and_are_capped(hub, monkeypatch):
    def waits():
        client, seconds = network.Network(DataConfig(endpoint=hub.url, retries=8)), []
        monkeypatch.setattr(client.stopped, "wait", seconds.append)
        with pytest.raises(DataError, match="after 9 tries"):
            client.json(f"{hub.url}/api/datasets/{REPO}")
        return seconds

    hub.outage = 429
    seconds = waits()
    assert seconds[:5] == pytest.approx([1, 2, 4, 8, 16], rel=0.25)
    assert seconds[6:] == [30, 30]
    hub.retry_after = 7
    assert waits()[:3] == [7, 7, 7]


def test_close_does_not_wait_for_a_stalled_server(hub, tmp_path):
    publish(hub)
    corpus = make_corpus(tmp_path / "data", **options(hub, timeout=3600))
    hub.outage = "stall"
    loader = corpus.batches(seed=0, batch_size=4, seq_len=32)
    while hub.requests[-1].fault is None:
        time.sleep(0.01)
    network.in_background(loader.close).result(timeout=60)
    assert list(loader) == []


@pytest.mark.slow
def test_a_process_exits_with_loaders_left_open_on_a_half_read_stream(hub, tmp_path):
    publish(hub)
    make_corpus(tmp_path / "data", **options(hub))
    hub.fail("stall_body")
    code = """if True:
        import json, pathlib, sys
        from sparse_llm.data.config import DataConfig
        from sparse_llm.data.corpus import open_corpus
        corpus = open_corpus(DataConfig(**json.loads(sys.argv[1])), pathlib.Path(sys.argv[2]))
        stalled = corpus.batches(seed=0, batch_size=1, seq_len=32)
        import time; time.sleep(0.5)
        busy = corpus.batches(seed=0, batch_size=4, seq_len=4096)
        print(len(next(busy).tokens))
    """
    assert run_python(code, json.dumps(options(hub, timeout=3600)), str(tmp_path / "data")).strip() == b"4"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"repo": "owner/other"}, "HTTP 401 RepoNotFound; check data.repo"),
        ({"revision": "v9"}, "HTTP 404 RevisionNotFound"),
        ({"subset": "large"}, "data.subset=large is not a subset of owner/edu; use one of default, small"),
        ({"split": "test"}, "data.split=test is not a split of owner/edu; use one of train"),
        ({"text_column": "content"}, "no column 'content' .it has 'id', 'text', 'score'"),
        ({"text_column": "score"}, "holds double, not text"),
    ],
)
def test_a_wrong_name_is_refused_without_retries_and_leaves_nothing(hub, tmp_path, changes, message):
    publish(hub)
    hub.page_size = 1000
    with pytest.raises(DataError, match=message):
        make_corpus(tmp_path / "data", **options(hub, **changes))
    assert len(hub.requests) == len(set(hub.requests))
    assert not list(tmp_path.iterdir())


def test_a_repository_without_a_card_is_split_by_file_names(hub, tmp_path):
    lines = "".join(json.dumps({"text": text}) + "\n" for text in TEXTS[:60]).encode()
    hub.publish(REPO, {"train.jsonl": lines, "test.jsonl": b'{"text": "not for training"}'})
    corpus = make_corpus(tmp_path / "data", **options(hub, stream=None))
    assert set(first_epoch(corpus) + validation_texts(corpus, 100)) == set(TEXTS[:60])


@pytest.mark.parametrize("ranges", [True, False])
def test_urls_are_read_like_files(hub, ranges):
    publish(hub)
    hub.plain_files = {"a b.parquet": parquet_bytes(TEXTS[:20]), "b.txt": b"plain", "empty.txt": b""}
    hub.serve_ranges = ranges
    hub.fail("cut", 500, "drop")
    urls = [f"{hub.url}/files/{name}" for name in ("a%20b.parquet?key=1", "b.txt", "empty.txt")]
    assert list(read_documents(urls, backoff=0)) == [*TEXTS[:20], "plain"]
    with pytest.raises(DataError, match=r"files/c\.txt: HTTP 404 Not Found; check the URL"):
        list(read_documents(f"{hub.url}/files/c.txt?key=1"))
    if ranges:
        assert list(read_documents(f"hf://datasets/{REPO}/sample/test-*", endpoint=hub.url)) == TEXTS[50:60]


def test_a_streamed_url_that_changes_is_refused(hub, tmp_path):
    hub.plain_files["a.parquet"] = original = parquet_bytes(TEXTS, compression="none")
    corpus = make_corpus(tmp_path / "data", files=f"{hub.url}/files/a.parquet", stream=True)
    hub.plain_files["a.parquet"] = original.replace(b"river", b"RIVER")
    with pytest.raises(DataError, match=r"a\.parquet changed since the run began"):
        take(corpus, 1)


def test_the_login_goes_to_the_hub_and_to_no_other_server(hub, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", False)
    monkeypatch.setattr(network, "get_token", lambda: "made-up")
    publish(hub)
    with type(hub)() as other:
        other.plain_files["a.txt"] = b"text"
        list(read_documents([f"hf://datasets/{REPO}/sample", f"{other.url}/files/a.txt"], endpoint=hub.url))
    assert {request.authorization for request in hub.requests} == {"Bearer made-up"}
    assert {request.authorization for request in other.requests} == {None}


@pytest.mark.parametrize("status", [400, 401, 403, 410])
def test_an_expired_link_is_asked_for_again(hub, tmp_path, status):
    publish(hub)
    corpus = make_corpus(tmp_path / "data", **options(hub))
    clean = stack(take(corpus, 5))
    hub.fail(status, status)
    assert torch.equal(stack(take(corpus, 5)), clean)
    hub.outage = status  # the hub's own refusal is final
    with pytest.raises(DataError, match=f"HTTP {status} .*; check data.repo"):
        take(corpus, 5)


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "prefetch"), [(1, 1), (4, 1), (4, 8)])
def test_an_outage_ends_nothing_while_the_data_is_only_fetched_ahead(hub, tmp_path, lanes, prefetch):
    publish(hub)
    corpus = make_corpus(tmp_path / "data", **options(hub, lanes=lanes, prefetch=prefetch, retries=1))
    clean, batches = stack(take(corpus, 40)), []
    with corpus.batches(seed=0, batch_size=4, seq_len=32) as loader:
        client = loader._packer.lanes[0]._order.network
        while len(batches) < 40:
            # The server is up only when the trainer has nothing left to take.
            hub.outage = None if loader._batches.empty() else 503
            batches.append(next(loader))
            hub.outage = 503
            time.sleep(0.02)
    assert client._failures > 0
    assert torch.equal(stack(batches), clean)


@pytest.mark.parametrize(
    ("status", "code", "way_out"),
    [(402, "EgressLimitReached", "once the hub allows it"), (403, "GatedRepo", "hf auth login"), (429, "", "retries")],
)
def test_the_hubs_own_reason_is_passed_on(hub, tmp_path, status, code, way_out):
    hub.outage, hub.fault_headers = status, {"X-Error-Code": code, "X-Error-Message": "Not\tbefore Monday."}
    with pytest.raises(DataError, match=rf"HTTP {status} .*\(Not before Monday\).*{way_out}"):
        make_corpus(tmp_path / "data", **options(hub, retries=0))


def test_a_copy_that_does_not_fit_is_refused_before_it_begins(hub, tmp_path, monkeypatch):
    hub.publish(REPO, {f"{i}.csv": b"text\n" + b"a\n" * 5000 for i in range(10)})
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=20_000))
    with pytest.raises(DataError, match=r"needs about 90\.\dkB, and .* has 20\.0kB free; name fewer files"):
        make_corpus(tmp_path / "data", **options(hub, stream=None))
    assert not content_reads(hub.requests)


def test_a_failed_copy_goes_on_where_it_stopped(hub, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "_DOWNLOAD_STEP_BYTES", 1000)
    hub.publish(REPO, {f"{i}.txt": "\n\n".join(TEXTS[i::4]).encode() for i in range(4)})
    settings = options(hub, stream=None, retries=0)
    clean = stack(take(make_corpus(tmp_path / "clean", **settings), 20))
    reads = content_reads(hub.requests)
    hub.requests.clear()
    hub.fail(*[None] * (len(reads) * 5 // 8), 503)
    with pytest.raises(DataError, match="HTTP 503"):
        make_corpus(tmp_path / "data", **settings)
    assert torch.equal(stack(take(make_corpus(tmp_path / "data", **settings), 20)), clean)
    assert content_reads(request for request in hub.requests if request.fault is None) == reads
    assert sorted(os.listdir(tmp_path / "data")) == sorted(os.listdir(tmp_path / "clean"))
    assert not (tmp_path / "data.partial").exists()
