"""Large row groups and compressed JSON Lines are read a window at a time."""

import gzip
import io
import json
from collections import Counter

import pyarrow as pa
import pytest
import torch
import zstandard

from sparse_llm.data import manifest
from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.prepare import streaming
from sparse_llm.data.shards import parquet, sequential, shard
from sparse_llm.data.sources import ranges
from sparse_llm.data.stream.order import permutation
from tests.data.corpora import first_epoch, make_corpus, numbered_texts, stack, take, take_on_ranks, validation_texts
from tests.data.hub_server import parquet_bytes

TEXTS = numbered_texts(1600)


def lines(texts):
    return "".join(json.dumps({"text": text}) + "\n" for text in texts).encode()


def arrow_file(texts):
    table, out = pa.table({"text": texts}), io.BytesIO()
    with pa.ipc.new_file(out, table.schema) as writer:
        writer.write_table(table, 16)
    return out.getvalue()


FORMATS = {
    "jsonl.zst": lambda texts: zstandard.compress(lines(texts)),
    "json.gz": lambda texts: gzip.compress(lines(texts)),
    "arrow": arrow_file,
    "parquet": lambda texts: parquet_bytes(texts, 10**6, use_dictionary=False, data_page_size=2000),
}


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    for module in (parquet, sequential):
        monkeypatch.setattr(module, "WINDOW_BYTES", 2000)
    monkeypatch.setattr(parquet, "_WHOLE_GROUP_BYTES", 4000)
    monkeypatch.setattr(streaming, "STREAM_FROM_BYTES", 0)
    monkeypatch.setattr(ranges, "_FIRST_STEP_BYTES", 3000)


def on_hub(hub, folder, files, **options):
    hub.page_size = 1000
    hub.publish("owner/set", files)
    return make_corpus(folder / "data", name="hub", repo="owner/set", endpoint=hub.url, backoff=0, **options)


@pytest.fixture(params=FORMATS)
def corpus(request, hub, tmp_path):
    return on_hub(hub, tmp_path, {f"{i}.{request.param}": FORMATS[request.param](TEXTS[i::8]) for i in range(8)})


def test_an_epoch_has_each_document_once_and_nothing_is_stored(corpus, tmp_path):
    held = validation_texts(corpus, 1000)
    assert 0 < len(held) <= 40
    assert Counter(first_epoch(corpus, seq_len=2048)[: len(TEXTS) - len(held)] + held) == Counter(TEXTS)
    assert {path.name for path in tmp_path.rglob("*")} == {
        "data",
        "corpus.json",
        "tokenizer.json",
        "validation.parquet",
    }


def test_other_ranks_resume_inside_a_shard(corpus):
    whole, state = take(corpus, 24, seq_len=300), None
    for steps, ranks in zip(stack(whole).chunk(3), (2, 4, 1), strict=True):
        tokens, state = take_on_ranks(corpus, 8, ranks, seq_len=300, state=state)
        assert torch.equal(tokens, steps)
    assert max(batch.state["lane_1"][2] for batch in whole) > 100  # many windows into its group
    assert take(corpus, 1, seq_len=300, state=whole[-2].state)[0].epoch == whole[-1].epoch


def test_a_lane_goes_on_after_a_request_has_given_up(corpus, hub):
    clean = stack(take(corpus, 40, batch_size=1, seq_len=512))
    for good in range(2, 6):
        hub.requests.clear()
        hub.fail(*[None] * good, *[503] * (1 + DataConfig.retries))
        assert torch.equal(stack(take(corpus, 40, batch_size=1, seq_len=512)), clean)
        assert sum(request.fault == 503 for request in hub.requests) == 1 + DataConfig.retries


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jsonl.zst", "parquet"])
def test_the_first_step_fetches_the_starts_of_a_few_shards(hub, tmp_path, name):
    content = FORMATS[name]([f"{i} {text * 2}" for i, text in enumerate(numbered_texts(30_000))])
    corpus = on_hub(hub, tmp_path, {f"{i}.{name}": content for i in range(40)}, vocab_size=257, lanes=4, prefetch=1)
    hub.requests.clear()
    take(corpus, 1)
    reads = [request for request in hub.requests if request.path.startswith("/blobs/")]
    assert len({request.path for request in reads}) == 4
    assert sum(last - first for first, last in (request.range for request in reads)) < 4 * len(content) / 3


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("parquet", lambda texts: parquet_bytes(texts, 10**6, use_dictionary=False)),
        ("jsonl.zst", FORMATS["jsonl.zst"]),
    ],
)
def test_files_that_take_much_memory_get_fewer_lanes(hub, tmp_path, monkeypatch, name, write):
    size = len(lines(TEXTS[:100]))
    monkeypatch.setattr(streaming, "_MAX_BUFFER_BYTES", 3 * size)
    corpus = on_hub(hub, tmp_path, {f"{i}.{name}": write(TEXTS[i::16]) for i in range(16)})
    assert corpus.order(0, 4)["lanes"] == 2


def test_a_few_local_files_are_copied_and_many_streamed(tmp_path):
    (tmp_path / "in").mkdir()
    for i in range(32):
        (tmp_path / f"in/{i:02d}.jsonl").write_bytes(lines(TEXTS[i::32]))
    assert make_corpus(tmp_path / "many", files=str(tmp_path / "in")).parts[0].streamed
    assert not make_corpus(tmp_path / "few", files=str(tmp_path / "in/0*")).parts[0].streamed


@pytest.mark.parametrize(
    ("end", "words"),
    [(b'{"text": "a', "line 51: not valid JSON"), (b'{"messages": [{"role": "user", "content": "a"}]}', "is a chat")],
)
def test_a_bad_record_is_named_when_it_is_reached(hub, tmp_path, end, words):
    with pytest.raises(DataError, match=rf"a\.jsonl.*{words}"):
        first_epoch(on_hub(hub, tmp_path, {"a.jsonl": lines(TEXTS[:50]) + end}))


def first_documents(corpus):
    return [TEXTS.index(text) for text in first_epoch(corpus, seq_len=2048)[:400:50]]


def test_the_windows_never_change(tmp_path):
    # Saved positions point into this order, so a change here needs a new format version.
    assert shard.WINDOW_BYTES == 2 << 20
    (tmp_path / "a.jsonl").write_bytes(lines(TEXTS))
    (tmp_path / "held.txt").write_text("Other text.")
    options = {"files": str(tmp_path / "a.jsonl"), "validation_files": str(tmp_path / "held.txt"), "stream": True}
    assert first_documents(make_corpus(tmp_path / "data", **options)) == [17, 58, 90, 139, 197, 247, 295, 345]


def test_a_folder_of_format_2_still_shuffles_a_row_group_whole(tmp_path):
    (tmp_path / "a.parquet").write_bytes(FORMATS["parquet"](TEXTS))
    options = {"files": str(tmp_path / "a.parquet"), "stream": True}
    corpus, path = make_corpus(tmp_path / "data", **options), tmp_path / "data/corpus.json"
    assert max(first_documents(corpus)) < 450
    content = json.loads(path.read_text())
    del content["parts"][0]["sharding"], content["checksum"], content["format_version"]
    path.write_text(json.dumps(content | {"format_version": 2, "checksum": manifest._checksum(content)}))
    held = validation_texts(corpus, 1000)
    shuffled = [index for index in permutation(len(TEXTS), 0, "documents", 0, 0) if TEXTS[index] not in held]
    assert first_documents(make_corpus(tmp_path / "data", **options)) == shuffled[:400:50]
