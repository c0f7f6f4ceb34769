"""Token shards give the ids that were written, in one order whatever the format."""

import random
import shutil
from collections import Counter
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pytest
import torch

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.data.holdout import read_held_out
from sparse_llm.data.prepare import streaming
from sparse_llm.data.shards import token_files
from sparse_llm.data.tokenizer import for_transformers, train_tokenizer
from tests.data.corpora import make_corpus, numbered_texts, stack, take, take_on_ranks, validation_texts, write_jsonl
from tests.data.shards import writers
from tests.data.shards.writers import WRITERS
from tests.models import chat_tokenizer
from tests.training.runs import TINY, launch, metrics

EOS = 0


def random_documents(count, seed=0, longest=60):
    rng = random.Random(seed)
    return [[*rng.choices(range(1, 300), k=rng.randint(4, longest)), EOS] for _ in range(count)]


DOCUMENTS = random_documents(900)


@pytest.fixture(scope="module")
def tokenizer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokenizer")
    for_transformers(*train_tokenizer(numbered_texts(300), 300)).save_pretrained(folder)
    return str(folder)


def write(folder, writer, documents=DOCUMENTS):
    folder.mkdir()
    for index, (start, end) in enumerate(pairwise([0, len(documents) // 2, len(documents) - 1, len(documents)])):
        writer(folder / f"train_{index}", documents[start:end])  # the last is too short to tell its width
    return str(folder)


def corpus_of(folder, tokenizer, writer=writers.raw, documents=DOCUMENTS, **options):
    return make_corpus(folder / "data", files=write(folder / "in", writer, documents), tokenizer=tokenizer, **options)


def epoch(corpus):
    """The documents of the first epoch, then the held-out ones, each with its EOS."""
    ids, documents = [], []
    with corpus.batches(seed=0, batch_size=1, seq_len=512) as loader:
        for batch in loader:
            ids += batch.tokens[0, :-1].tolist()
            if batch.epoch >= 1:
                break
    for start, end in pairwise([0, *np.flatnonzero(np.array(ids) == EOS) + 1]):
        documents.append(tuple(ids[start:end]))
    held = [
        (*np.frombuffer(one, np.int32).tolist(), EOS) for one in read_held_out(corpus._folder / "validation.parquet")
    ]
    return list(dict.fromkeys(documents)), held


@pytest.fixture(scope="module")
def reference(tmp_path_factory, tokenizer):
    return corpus_of(tmp_path_factory.mktemp("reference"), tokenizer)


def assert_same_rows(corpus, reference):
    assert torch.equal(stack(take(corpus, 40, seq_len=256)), stack(take(reference, 40, seq_len=256)))
    assert torch.equal(corpus.validation_rows(16, 1000), reference.validation_rows(16, 1000))


def test_our_writers_give_the_bytes_of_the_real_ones(tmp_path):
    documents = [[1 + (7 * i + 13 * j) % 299 for j in range(2 + i % 9)] + [0] for i in range(30)]
    for width, names in ((2, ("datatrove", "Megatron")), (4, ("datatrove uint32", "Megatron sentences"))):
        for name in names:
            WRITERS[name](tmp_path / str(width), documents)
    real = Path(__file__).parent / "real_writers"
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {p.name: p.read_bytes() for p in real.iterdir()}


def test_an_epoch_has_every_document_but_the_held_out_ones_shuffled(reference):
    trained, held = epoch(reference)
    assert Counter(trained + held) == Counter(map(tuple, DOCUMENTS))
    assert 10 <= len(held) <= 25
    place = {tuple(document): index for index, document in enumerate(DOCUMENTS)}
    assert sum(place[b] == place[a] + 1 for a, b in pairwise(trained)) < 50


def test_the_order_never_changes(reference):
    # Saved positions point into this order, so a change here needs a new format version.
    assert [DOCUMENTS.index(list(ids)) for ids in epoch(reference)[0][::100]] == [
        782,
        63,
        237,
        569,
        338,
        418,
        636,
        205,
        152,
    ]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows_and_is_not_copied(tmp_path, tokenizer, reference, name, monkeypatch):
    monkeypatch.setattr(token_files, "_PAGE_ITEMS", 7)
    assert_same_rows(corpus_of(tmp_path, tokenizer, WRITERS[name]), reference)
    assert not list(tmp_path.glob("data/train*"))


@pytest.mark.parametrize("name", ["llm.c", "OLMo", "datatrove uint32", "Megatron sentences", "parquet", "arrow"])
def test_the_hub_serves_them_in_ranges(hub, tmp_path, tokenizer, reference, name):
    write(tmp_path / "in", WRITERS[name])
    hub.publish("owner/ids", {path.name: path.read_bytes() for path in (tmp_path / "in").iterdir()})
    assert_same_rows(
        make_corpus(tmp_path / "data", name="hub", repo="owner/ids", endpoint=hub.url, tokenizer=tokenizer), reference
    )
    assert all(request.range for request in hub.requests if request.path.startswith("/blobs/"))


def test_a_few_of_many_remote_shards_are_opened(hub, tmp_path, tokenizer):
    writers.llmc(tmp_path / "a", DOCUMENTS)
    hub.page_size = 1000
    hub.publish("owner/ids", {f"{i}.bin": (tmp_path / "a.bin").read_bytes() for i in range(500)})
    make_corpus(tmp_path / "data", name="hub", repo="owner/ids", endpoint=hub.url, tokenizer=tokenizer)
    assert len({request.path for request in hub.requests if request.path.startswith("/blobs/")}) <= 11


@pytest.mark.parametrize(
    ("name", "framed"),
    [
        ("llm.c", lambda ids: [EOS, *ids]),
        ("Megatron", lambda ids: ids),
        ("parquet", lambda ids: ids + [EOS] * (64 - len(ids))),
    ],
    ids=["EOS first", "no EOS", "padded"],
)
def test_each_document_gets_one_eos_however_it_was_written(tmp_path, tokenizer, name, framed):
    trained, held = epoch(corpus_of(tmp_path, tokenizer, WRITERS[name], [framed(ids[:-1]) for ids in DOCUMENTS]))
    assert Counter(trained + held) == Counter(map(tuple, DOCUMENTS))


def test_a_bos_separates_documents_too(tmp_path):
    chat_tokenizer().save_pretrained(tmp_path / "tokenizer")
    documents = [[300, *ids[:-1]] for ids in DOCUMENTS]
    trained, held = epoch(corpus_of(tmp_path, str(tmp_path / "tokenizer"), writers.llmc, documents))
    assert Counter(trained + [(300, *ids) for ids in held]) == Counter((*ids, EOS) for ids in documents)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["nanoGPT", "Megatron"])
def test_long_documents_are_cut_and_lose_no_id(tmp_path, tokenizer, name, seed):
    documents = random_documents(12, seed, longest=9000)
    sections = [ids[:-1] for ids in chain(*epoch(corpus_of(tmp_path, tokenizer, WRITERS[name], documents)))]
    assert len(sections) > len(documents)
    for rest in (tuple(ids[:-1]) for ids in documents):
        while rest:
            sections.remove(found := max((one for one in sections if rest[: len(one)] == one), key=len))
            rest = rest[len(found) :]
    assert not sections


@pytest.mark.parametrize("name", ["parquet", "arrow", "jsonl"])
def test_a_large_table_is_read_by_row_group(tmp_path, tokenizer, name, monkeypatch):
    monkeypatch.setattr(streaming, "STREAM_FROM_BYTES", 0)
    corpus = corpus_of(tmp_path, tokenizer, WRITERS[name])
    assert corpus.parts[0].sharding.group_tokens is None
    assert Counter(chain(*epoch(corpus))) == Counter(map(tuple, DOCUMENTS))


@pytest.mark.parametrize(("first", "then"), [(1, 4), (2, 1), (4, 2)])
def test_any_ranks_read_the_same_tokens_across_a_resume(reference, first, then):
    before, state = take_on_ranks(reference, 17, first, seq_len=200)
    after, _ = take_on_ranks(reference, 40, then, seq_len=200, state=state)
    assert state["order"]["lanes"] > 1
    assert torch.equal(torch.cat([before, after]), stack(take(reference, 57, seq_len=200)))


def test_a_folders_splits_are_kept_apart(tmp_path, tokenizer):
    folder = write(tmp_path / "in", writers.raw, DOCUMENTS[:800])
    writers.raw(tmp_path / "in/val", DOCUMENTS[790:])
    (tmp_path / "in/meta.json").write_text("{}")
    trained, held = epoch(make_corpus(tmp_path / "data", files=folder, validation_files=folder, tokenizer=tokenizer))
    assert held == list(map(tuple, DOCUMENTS[790:]))
    assert sorted(trained) == sorted(map(tuple, DOCUMENTS[:790]))


def test_megatrons_prefix_names_a_shard(tmp_path, tokenizer):
    writers.megatron(tmp_path / "web_text_document", DOCUMENTS)
    corpus = make_corpus(tmp_path / "data", files=str(tmp_path / "web_text_document"), tokenizer=tokenizer)
    assert Counter(chain(*epoch(corpus))) == Counter(map(tuple, DOCUMENTS))


def test_text_and_ids_mix_and_hold_out_each_others_documents(tmp_path, tokenizer, reference):
    texts = numbered_texts(400, most_words=5)
    ids = [[*one, EOS] for one in reference.tokenizer(texts)["input_ids"]]
    mix = [{"files": write_jsonl(tmp_path / "a.jsonl", texts), "weight": 1}]
    mix += [{"files": write(tmp_path / "in", writers.datatrove, ids), "weight": 1}]
    corpus = make_corpus(tmp_path / "data", mix=mix, tokenizer=tokenizer)
    held, batches = set(validation_texts(corpus, 1000)), take(corpus, 30, batch_size=2, seq_len=512)
    assert len(held) > 10 and min(batches[-1].passes) > 1
    for stream in stack(batches)[..., :-1].transpose(0, 1):
        assert set(corpus.tokenizer.decode(stream.flatten()).split("<|endoftext|>")[:-1]) == set(texts) - held
    assert corpus.parts[1].tokens == pytest.approx(sum(map(len, ids)), rel=0.1)


@pytest.mark.parametrize("name", WRITERS)
def test_an_id_beyond_the_vocabulary_is_refused_with_its_file(tmp_path, tokenizer, name):
    documents = [*DOCUMENTS[:800], [5, 300, EOS], *DOCUMENTS[800:]]
    with pytest.raises(DataError, match=r"train_1\.\w+ has the id 300, beyond the vocabulary of 300; set data.tok"):
        corpus_of(tmp_path, tokenizer, WRITERS[name], documents)


@pytest.mark.parametrize(
    ("name", "file", "kept"),
    [
        ("nanoGPT", "bin", -1),
        ("raw uint32", "bin", -2),
        ("llm.c", "bin", -2),
        ("llm.c", "bin", 500),
        ("npy", "npy", -2),
        ("npy", "npy", 20),
        ("datatrove", "ds", -2),
        ("datatrove uint32", "ds", 2 * sum(map(len, DOCUMENTS[:450]))),
        ("datatrove", "ds.index", -8),
        ("Megatron", "bin", -2),
        ("Megatron", "idx", -8),
    ],
)
def test_a_truncated_shard_is_refused_with_its_file(tmp_path, tokenizer, name, file, kept):
    folder, path = write(tmp_path / "in", WRITERS[name]), tmp_path / f"in/train_0.{file}"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(DataError, match=r"train_0\.\w+ is truncated"):
        make_corpus(tmp_path / "data", files=folder, tokenizer=tokenizer)


def test_a_width_that_cannot_be_told_must_be_given(tmp_path, tokenizer):
    documents = [[*(1 + i % 5 for i in ids[:-1]), EOS] for ids in DOCUMENTS]
    with pytest.raises(DataError, match=r"train_\d\.bin has no header.*data\.token_dtype=uint16"):
        corpus_of(tmp_path, tokenizer, documents=documents)
    corpus = make_corpus(tmp_path / "data", files=str(tmp_path / "in"), tokenizer=tokenizer, token_dtype="uint16")
    assert set(chain(*epoch(corpus))) == set(map(tuple, documents))


@pytest.mark.parametrize(
    ("writer", "options", "words"),
    [
        (WRITERS["raw uint32"], {"token_dtype": "uint16"}, "holds ids of 32 bits, not uint16"),
        (writers.raw, {"tokenizer": None}, "holds token ids; set data.tokenizer"),
        (writers.parquet, {"tokenizer": None}, "holds token ids; set data.tokenizer"),
        (writers.raw, {"stream": False}, "never copied"),
        (lambda stem, ids: writers.npy(stem, ids, "f4"), {}, "an array of float32"),
        (lambda stem, ids: writers.raw(stem, ids, suffix=".npy.gz"), {}, "decompress it"),
        (lambda stem, ids: stem.with_suffix(".bin").write_text("Plain text. " * len(ids)), {}, "cannot be told"),
        (lambda stem, ids: writers.jsonl(stem, [[1.5]] * len(ids)), {}, "is not a list of token ids"),
        (lambda stem, ids: writers.parquet(stem, list(map(str, ids))), {}, "not lists of ids"),
        (lambda stem, ids: writers.parquet(stem, [[1 << 40]] * len(ids)), {}, "beyond any vocabulary"),
        (lambda stem, ids: writers.parquet(stem, [[-100]] * len(ids)), {}, "has the id -100"),
    ],
)
def test_what_cannot_be_read_as_ids_is_refused(tmp_path, tokenizer, writer, options, words):
    with pytest.raises(DataError, match=rf"train_\d.*{words}"):
        corpus_of(tmp_path, **{"tokenizer": tokenizer, "writer": writer, **options})


@pytest.mark.parametrize("name", ["nanoGPT", "parquet"])
def test_ids_are_not_text(tmp_path, name):
    with pytest.raises(DataError, match="holds token ids, and text is needed"):
        list(read_documents(write(tmp_path / "in", WRITERS[name])))


def test_a_resume_notices_a_changed_index(tmp_path, tokenizer):
    corpus_of(tmp_path, tokenizer, writers.megatron)
    (tmp_path / "in/train_1.idx").unlink()
    with pytest.raises(DataError, match=r"train_1\.idx changed since the run began"):
        make_corpus(tmp_path / "data", files=str(tmp_path / "in"), tokenizer=tokenizer)


@pytest.mark.slow
def test_runs_on_different_formats_have_the_same_losses(tmp_path, tokenizer):
    losses = []
    for name in ("llm.c", "Megatron", "parquet"):
        files = write(tmp_path / "in", WRITERS[name])
        command = (*TINY, f"data.files={files}", f"data.tokenizer={tokenizer}", "train.steps=8")
        launch(*command, f"run.dir={tmp_path / name}").check()
        losses.append([(row["loss/ce"], row.get("val/ce")) for row in metrics(tmp_path / name)])
        shutil.rmtree(files)
    assert losses[0] == losses[1] == losses[2]
