"""The tokens are those that the user meant, wherever the files are, or a warning says what differs."""

import json
import random
import shutil
import string

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from huggingface_hub import constants
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from sparse_llm.data.errors import DataError
from sparse_llm.data.prepare import streaming
from sparse_llm.data.sources import pinning
from tests.data.corpora import make_corpus, numbered_texts, stack, take, write_jsonl
from tests.data.shards import writers
from tests.models import chat_tokenizer

EOS = 0


@pytest.fixture(scope="module")
def tokenizer(tmp_path_factory):
    chat_tokenizer().save_pretrained(folder := tmp_path_factory.mktemp("tokenizer"))
    return str(folder)


def rows(count=200, seed=0):
    rng = random.Random(seed)
    return [rng.choices(range(20, 290), k=rng.randint(1, 30)) for _ in range(count)]


def save_ids(path, documents, end=EOS):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.array([id for document in documents for id in (*document, end)], np.uint16))


def batches(folder, **options):
    return stack(take(make_corpus(folder, **options), 12))


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("suffix", [".jsonl", ".parquet", ".arrow"])
def test_what_the_attention_mask_hides_is_not_trained_on(tmp_path, tokenizer, suffix, is_large, monkeypatch):
    def write(name, pad):
        padded = [([7] * left + ids + [7] * right, left, len(ids)) for ids in rows() for left, right in [pad(ids)]]
        masks = [[int(left <= i < left + size) for i in range(len(ids))] for ids, left, size in padded]
        table = pa.table({"attention_mask": masks, "input_ids": [ids for ids, *_ in padded]})
        if suffix == ".parquet":
            pq.write_table(table, tmp_path / name, 50)
        elif suffix == ".arrow":
            with pa.ipc.new_stream(tmp_path / name, table.schema) as stream:
                stream.write_table(table, 50)
        else:
            (tmp_path / name).write_text("".join(json.dumps(row) + "\n" for row in table.to_pylist()))
        held_out = {"validation_files": str(tmp_path / "held.npy")}
        return batches(tmp_path / f"{name}-data", files=str(tmp_path / name), tokenizer=tokenizer, **held_out)

    save_ids(tmp_path / "held.npy", rows(seed=1))
    monkeypatch.setattr(streaming, "STREAM_FROM_BYTES", 0 if is_large else 1 << 30)
    assert torch.equal(write(f"a{suffix}", lambda ids: (len(ids) % 3, 5)), write(f"b{suffix}", lambda _: (0, 0)))


def test_masks_labels_and_megatrons_cache_are_not_tokens(tmp_path, tokenizer):
    save_ids(tmp_path / "shards/input_ids.npy", rows())
    writers.megatron(tmp_path / "corpus", rows())
    places = [str(tmp_path / name) for name in ("shards", "corpus")]
    before = [batches(tmp_path / f"before{i}", files=place, tokenizer=tokenizer) for i, place in enumerate(places)]
    for name in ("shards/label_mask.npy", "shards/labels_0001.npy", "corpus/cache/a-train-shuffle_index.npy"):
        save_ids(tmp_path / name, rows(seed=1))
    after = [batches(tmp_path / f"after{i}", files=place, tokenizer=tokenizer) for i, place in enumerate(places)]
    torch.testing.assert_close(after, before)


@pytest.mark.parametrize("end", [EOS, 302])
def test_shards_in_which_no_document_ends_get_a_warning(tmp_path, tokenizer, caplog, end):
    save_ids(tmp_path / "a.npy", rows(), end)
    make_corpus(tmp_path / "data", files=str(tmp_path / "a.npy"), tokenizer=tokenizer)
    assert ("no document ends" in caplog.text) == (end != EOS)


@pytest.mark.parametrize(
    ("sizes", "is_uneven"), [([400] + [12] * 31, True), ([2, 40] * 16, True), ([20, 24] * 16, False)]
)
def test_files_of_unequal_size_get_a_warning(tmp_path, tokenizer, caplog, sizes, is_uneven):
    files = [write_jsonl(tmp_path / f"{i}.jsonl", numbered_texts(size, i)) for i, size in enumerate(sizes)]
    make_corpus(tmp_path / "data", files=files, tokenizer=tokenizer, stream=True)
    assert ("unequal size" in caplog.text) == is_uneven


def letters(kind):
    """Tokenizers whose decoding is not the text."""
    pieces = ["<unk>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *string.ascii_lowercase]
    vocabulary = {piece: id for id, piece in enumerate(pieces)}
    if kind == "byte fallback":
        made = Tokenizer(models.BPE(vocabulary, [], unk_token="<unk>", byte_fallback=True))
        made.normalizer, made.decoder = normalizers.Replace(" ", "▁"), decoders.ByteFallback()
    else:
        made = Tokenizer(models.WordLevel(vocabulary, "<unk>"))
        made.normalizer, made.pre_tokenizer = normalizers.NFKD(), pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=made, eos_token="</s>", unk_token="<unk>")


@pytest.mark.parametrize("kind", ["byte fallback", "unknown words"])
def test_bits_per_byte_counts_the_texts_own_bytes(tmp_path, kind):
    (made := letters(kind)).save_pretrained(tmp_path / "tokenizer")
    text = "a naïve 東京  stone b"
    options = {
        "validation_files": write_jsonl(tmp_path / "held.jsonl", [text]),
        "tokenizer": str(tmp_path / "tokenizer"),
    }
    corpus = make_corpus(tmp_path / "data", files=write_jsonl(tmp_path / "a.jsonl", numbered_texts(9)), **options)
    count = len(made.encode(text))  # the targets are all but the first, and EOS
    ((_, _, whole, file),) = corpus.validation_sets(count, 1)
    assert corpus.bytes_per_token(whole, file) * count == pytest.approx(len(text.encode()) - 1)


def test_streamed_files_are_found_by_content_without_reading_them_all(tmp_path, tokenizer, monkeypatch):
    for i in range(6):  # all of one size
        save_ids(tmp_path / f"old/{i}.npy", [[20 + i + j % 200] * 9 for j in range(300)])
    options = {"tokenizer": tokenizer}
    before = batches(tmp_path / "data", files=str(tmp_path / "old"), **options)
    new = shutil.move(tmp_path / "old", tmp_path / "new")
    hashed, digest = [], pinning._digest
    with monkeypatch.context() as patched:
        patched.setattr(pinning, "_HASHED_AT_START", 13_000)
        patched.setattr(
            pinning, "_digest", lambda path, *rest, **more: hashed.append(path) or digest(path, *rest, **more)
        )
        make_corpus(tmp_path / "data", files=str(new), **options)
    assert len(hashed) == 2 and torch.equal(batches(tmp_path / "data", files=str(new), **options), before)
    for i in range(6):
        (new / f"{i}.npy").rename(new / f"part-{5 - i}.npy")
    assert torch.equal(batches(tmp_path / "data", files=str(new), **options), before)
    save_ids(new / "part-0.npy", [[99] * 9] * 300)
    with pytest.raises(DataError, match=r"5\.npy was among the files"):
        make_corpus(tmp_path / "data", files=str(new), **options)


@pytest.mark.parametrize("stream", [False, True])
def test_a_hub_set_in_the_cache_is_read_offline(tmp_path, tokenizer, monkeypatch, stream):
    repo, commit = tmp_path / "hub/datasets--lab--text", "5" * 40
    (snapshot := repo / "snapshots" / commit).mkdir(parents=True)
    (repo / "refs").mkdir()
    (repo / "refs/main").write_text(commit)
    (snapshot / "README.md").write_text("---\nconfigs:\n- {config_name: default, data_files: wanted.parquet}\n---\n")
    for seed, name in enumerate(("wanted", "other")):
        pq.write_table(pa.table({"text": numbered_texts(200, seed)}), snapshot / f"{name}.parquet", 20)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    options = {"tokenizer": tokenizer, "stream": stream}
    wanted = batches(tmp_path / "local", files=str(snapshot / "wanted.parquet"), **options)
    assert torch.equal(batches(tmp_path / "repo", name="hub", repo="lab/text", **options), wanted)
    assert torch.equal(batches(tmp_path / "url", files="hf://datasets/lab/text/wanted.parquet", **options), wanted)
    with pytest.raises(DataError, match="lab/absent is not in the hub's cache"):
        make_corpus(tmp_path / "absent", name="hub", repo="lab/absent")
