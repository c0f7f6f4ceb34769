"""The config, the run's data folder and the tokenizer."""

import errno
import json
import os
import re
import subprocess
import sys
from dataclasses import asdict, fields
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers, processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from sparse_llm import load_config
from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats import sections
from sparse_llm.data.prepare import streaming
from tests.data.corpora import first_epoch, make_corpus, numbered_texts, stack, take, validation_texts, write_jsonl
from tests.data.hub_server import parquet_bytes

ROOT = Path(__file__).parents[2]
TEXTS = numbered_texts(200)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "in").mkdir()
    for i in range(2):
        (tmp_path / f"in/{i}.parquet").write_bytes(parquet_bytes(TEXTS[i::2], compression="none"))
    return tmp_path / "in"


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "configs/data").glob("*.yaml")))
def test_each_choice_fills_the_dataclass(name):
    cfg = load_config(f"data={name}", "data.vocab_size=4096").data
    assert cfg.name == name
    differing = {key for key, value in asdict(DataConfig()).items() if getattr(cfg, key) != value}
    assert differing <= {"name", "repo", "subset", "stream", "tokenizer"}


def test_every_key_is_documented():
    page = (ROOT / "docs/data.md").read_text()
    assert [field.name for field in fields(DataConfig) if f"`{field.name}`" not in page] == []


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"name": "local"}, "data=local needs data.files"),
        ({"name": "hub"}, "data=hub needs data.repo"),
        ({"name": "local", "files": "no/such.txt"}, "data.files=no/such.txt matches no file"),
        ({"name": "local", "files": [3]}, "data.files holds 3"),
        ({"name": "local", "files": "s3://bucket/a"}, "only http, https and hf URLs"),
        ({"name": "hub", "repo": "a b"}, "data.repo=a b is not the name"),
        ({"name": "fineweb_edu", "repo": "a/b", "files": "x"}, "use data=local"),
        ({"files": "a.txt"}, "data.files is not read by data=sample; add data=local"),
        ({"validation_files": "nowhere/*.txt"}, "data.validation_files=nowhere/*.txt matches no file"),
        ({"vocab_size": 100}, "data.vocab_size=100 is out of range; use a value of at least 257"),
        ({"lanes": 0}, "data.lanes=0"),
        ({"section_chars": 0}, "data.section_chars=0"),
        ({"timeout": float("nan")}, "data.timeout=NaN is not valid"),
        ({"encoding": "rot13"}, "data.encoding=rot13 is unknown"),
        ({"format": "xlsx"}, 'data.format="xlsx" is not valid; use one of arrow'),
        ({"text_unit": "word"}, "use one of file, paragraph, line"),
        ({"endpoint": "mirror"}, "data.endpoint=mirror is not a URL"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(DataError, match=re.escape(message)):
        DataConfig(**values).check()


def test_checking_a_config_imports_nothing_heavy():
    code = "import sys, sparse_llm.data.config as d; d.DataConfig().check(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "sparse_llm.data.config" in modules
    assert not {"torch", "numpy", "pyarrow", "transformers", "huggingface_hub"} & set(modules)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("change", ["edit", "add", "remove"])
def test_changed_files_are_refused_and_touched_ones_are_not(tmp_path, files, stream, change):
    before = stack(take(make_corpus(tmp_path / "data", files=str(files), stream=stream), 3))
    os.utime(files / "0.parquet", (1, 1))
    assert torch.equal(stack(take(make_corpus(tmp_path / "data", files=f"{files}/*", stream=stream), 3)), before)
    path = files / ("2.parquet" if change == "add" else "0.parquet")
    if change == "remove":
        path.unlink()
    else:
        path.write_bytes((files / "0.parquet").read_bytes().replace(b"river", b"RIVER"))
    with pytest.raises(DataError, match=f"{path.name} .* the run began"):
        make_corpus(tmp_path / "data", files=str(files), stream=stream)


def test_a_streamed_file_that_changes_during_the_run_is_refused(tmp_path, files):
    corpus = make_corpus(tmp_path / "data", files=str(files), stream=True)
    (files / "1.parquet").write_bytes(parquet_bytes(TEXTS))
    with pytest.raises(DataError, match=r"1\.parquet changed since the run began"):
        take(corpus, 100)


def test_other_settings_are_refused_by_name(tmp_path, files):
    make_corpus(tmp_path / "data", files=str(files))
    make_corpus(tmp_path / "data", files=str(files), retries=1, prefetch=1)
    with pytest.raises(DataError, match=r"data\.vocab_size was 300, data\.lanes was 128"):
        make_corpus(tmp_path / "data", files=str(files), vocab_size=400, lanes=2)


@pytest.mark.parametrize("damage", ["cut", "flip"])
@pytest.mark.parametrize("name", ["corpus.json", "tokenizer.json", "validation.parquet", "train-00000.parquet"])
def test_a_damaged_folder_is_noticed(tmp_path, files, name, damage):
    make_corpus(tmp_path / "data", files=str(files))
    path = tmp_path / "data" / name
    content = bytearray(path.read_bytes())
    content[content.index(b"300") if name == "corpus.json" else 60] ^= 1
    path.write_bytes(path.read_bytes()[:-30] if damage == "cut" else content)
    with pytest.raises(DataError, match=r"is damaged|cannot be read"):
        first_epoch(make_corpus(tmp_path / "data", files=str(files)))


def test_a_newer_format_is_refused(tmp_path, files):
    make_corpus(tmp_path / "data", files=str(files))
    path = tmp_path / "data/corpus.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 5}))
    with pytest.raises(DataError, match="has format 5"):
        make_corpus(tmp_path / "data", files=str(files))


def test_a_full_disk_or_a_kill_leaves_no_half_folder(tmp_path, files, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(DataError, match="No space left on device"):
        patch.setattr(os, "fsync", no_space)
        make_corpus(tmp_path / "run/data", files=str(files))
    assert not list((tmp_path / "run").iterdir())
    (tmp_path / "run/data.partial").mkdir()
    (tmp_path / "run/data.partial/train-00007.parquet").write_text("left by a killed run")
    make_corpus(tmp_path / "run/data", files=str(files))
    assert not list(tmp_path.glob("run/**/*7.parquet"))


def test_a_run_folder_among_the_data_is_not_data(files):
    (files / "runs/first").mkdir(parents=True)
    write_jsonl(files / "runs/first/metrics.jsonl", ["not data"])
    (files / "README.md").write_text("Describes the tables.")
    for _ in range(2):
        corpus = make_corpus(files / "runs/first/data", files=str(files))
    assert set(first_epoch(corpus) + validation_texts(corpus, 100)) == set(TEXTS)


def test_every_format_trains_as_the_clean_file_does(tmp_path):
    (tmp_path / "a.parquet").write_bytes(parquet_bytes(TEXTS))
    (tmp_path / "a.json").write_text(json.dumps(TEXTS), encoding="utf-16")
    (tmp_path / "a.csv").write_text(
        "Title\nn;TEXT\n" + "".join(f'1;"{t}"\n\n' for t in TEXTS), "utf-8-sig", None, "\r\n"
    )
    runs = [stack(take(make_corpus(tmp_path / path.suffix[1:], files=path), 9)) for path in list(tmp_path.glob("a.*"))]
    assert len(runs) == 3
    assert all(torch.equal(run, runs[0]) for run in runs)


@pytest.mark.parametrize(
    ("texts", "message"), [([], "holds no text"), (["", " "], "holds no text"), (["a"], "no text left")]
)
def test_too_little_text(tmp_path, texts, message):
    with pytest.raises(DataError, match=message):
        make_corpus(tmp_path / "data", files=write_jsonl(tmp_path / "a.jsonl", texts))


def test_large_parquet_is_streamed(tmp_path, files, monkeypatch):
    make_corpus(tmp_path / "copied", files=str(files))
    monkeypatch.setattr(streaming, "STREAM_FROM_BYTES", 1000)
    make_corpus(tmp_path / "streamed", files=str(files))
    assert [path.parent.name for path in tmp_path.glob("*/train-*")] == ["copied"]


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False, "data_page_version": "2.0", "data_page_size": 64}])
def test_streaming_finds_the_text_among_nested_columns_and_empty_row_groups(tmp_path, options):
    content = pa.table({"meta": [{"text": "no", "n": [1]}] * len(TEXTS), "Text": TEXTS})
    with pq.ParquetWriter(tmp_path / "a.parquet", content.schema, **options) as writer:
        for part in (content[:0], content[:70], content[:0], content[70:]):
            writer.write_table(part, 20)
    corpus = make_corpus(tmp_path / "data", files=str(tmp_path / "a.parquet"), stream=True)
    assert set(first_epoch(corpus) + validation_texts(corpus, 100)) == set(TEXTS)


def test_a_corpus_of_many_shards_with_several_row_groups_a_piece(tmp_path, files, monkeypatch):
    monkeypatch.setattr(sections, "_LOOK_AHEAD_CHARS", 2000)
    monkeypatch.setattr(sections, "GROUPS", 16)
    monkeypatch.setattr("sparse_llm.data.stream.order._TARGET_PIECES", 20)
    corpus = make_corpus(tmp_path / "data", files=str(files))
    assert len(list(tmp_path.glob("data/train-*"))) > 3
    assert sorted(first_epoch(corpus)[:196] + validation_texts(corpus, 100)) == sorted(TEXTS)
    batches = take(corpus, 30)
    assert any(batch.state["lane_0"][1] for batch in batches)
    for before, batch in zip(batches[::3], batches[1::3], strict=True):
        assert torch.equal(take(corpus, 1, state=before.state)[0].tokens, batch.tokens)


@pytest.mark.slow
def test_the_sample_is_rebuilt_bit_for_bit(tmp_path):
    corpus = make_corpus(tmp_path / "a", name="sample", vocab_size=512)
    make_corpus(tmp_path / "b", name="sample", vocab_size=512)
    assert corpus.vocab_size == 512
    assert len(corpus.validation_rows(128, 64)) == 64
    assert all(path.read_bytes() == (tmp_path / "b" / path.name).read_bytes() for path in (tmp_path / "a").iterdir())


def test_the_trained_tokenizer_round_trips_through_stock_transformers(tmp_path, files):
    corpus = make_corpus(tmp_path / "data", files=str(files))
    corpus.tokenizer.save_pretrained(tmp_path / "model")
    stock = AutoTokenizer.from_pretrained(tmp_path / "model")
    text = " Unseen , text 😀\n\n\tin Ελληνικά ."
    assert stock(text)["input_ids"] == corpus.tokenizer(text)["input_ids"]
    assert stock.decode(stock(text)["input_ids"]) == text
    assert (stock.eos_token_id, len(stock)) == (corpus.eos_id, corpus.vocab_size)


def save_word_tokenizer(folder, **tokens):
    vocabulary = {"<s>": 0, "</s>": 1, "?": 2} | {f"w{i}": i for i in range(3, 70_000)} | {"river": 70_000}
    backend = Tokenizer(models.WordLevel(vocabulary, "?"))
    backend.pre_tokenizer = pre_tokenizers.Whitespace()
    backend.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    backend.enable_truncation(2)
    PreTrainedTokenizerFast(tokenizer_object=backend, **tokens).save_pretrained(folder)
    return str(folder)


@pytest.mark.slow
def test_a_named_tokenizer_keeps_large_ids_and_its_bos_and_does_not_truncate(tmp_path, files):
    name = save_word_tokenizer(tmp_path / "words", bos_token="<s>", eos_token="</s>")
    corpus = make_corpus(tmp_path / "data", files=str(files), tokenizer=name)
    assert (corpus.vocab_size, corpus.eos_id) == (70_001, 1)
    assert stack(take(corpus, 10)).unique().tolist() == [0, 1, 2, 70_000]
    corpus.tokenizer.save_pretrained(tmp_path / "model")
    assert AutoTokenizer.from_pretrained(tmp_path / "model")("river w5 x")["input_ids"] == [0, 70_000, 5, 2]


def test_tokenizers_that_cannot_serve(tmp_path, files):
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/config.json").write_text('{"model_type": "gpt2"}')
    for name, message in [
        (save_word_tokenizer(tmp_path / "words"), "has no end-of-text token"),
        (tmp_path / "words/tokenizer.json", "is a file"),
        (tmp_path / "missing", "does not exist"),
        (tmp_path / "bare", "has no vocabulary|cannot be loaded"),
        (files, "cannot be loaded"),
    ]:
        with pytest.raises(DataError, match=message):
            make_corpus(tmp_path / "data", files=str(files), tokenizer=str(name))


@pytest.mark.slow
def test_a_hub_tokenizer_gives_its_known_ids(tmp_path, files):
    name = "openai-community/gpt2"
    try:
        AutoTokenizer.from_pretrained(name)
    except OSError:
        pytest.skip(f"{name} cannot be fetched")
    corpus = make_corpus(tmp_path / "data", files=str(files), tokenizer=name)
    assert (corpus.vocab_size, corpus.eos_id) == (50257, 50256)
    assert corpus.tokenizer("Hello world")["input_ids"] == [15496, 995]
    assert set(first_epoch(corpus) + validation_texts(corpus, 100)) == set(TEXTS)
