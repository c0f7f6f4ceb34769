import csv
import io
import json
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.data.prepare.preparation import prepare
from tests.data.corpora import first_epoch, make_corpus, numbered_texts, validation_texts
from tests.models import chat_tokenizer

TEXTS = numbered_texts(40)
CHATS = [[{"role": "user", "content": f"{i}?"}, {"role": "assistant", "content": text}] for i, text in enumerate(TEXTS)]
RENDERED = [f"<s>user: {i}?<|end|>assistant: {text}<|end|>" for i, text in enumerate(TEXTS)]


def write_chats(path, chats=CHATS):
    if path.suffix == ".parquet":
        pq.write_table(pa.table({"messages": chats}), path)
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([["id", "messages"], *enumerate(map(json.dumps, chats))])
    else:
        path.write_text("".join(json.dumps({"messages": chat}) + "\n" for chat in chats))
    return str(path)


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
def test_a_chat_is_one_document_with_one_bos(tmp_path, name):
    chat_tokenizer().save_pretrained(tmp_path / "tokenizer")
    options = {"files": write_chats(tmp_path / name), "tokenizer": str(tmp_path / "tokenizer"), "section_chars": 16}
    corpus = make_corpus(tmp_path / "data", **options)
    assert {*first_epoch(corpus), *validation_texts(corpus, 40)} == set(RENDERED)


@pytest.mark.parametrize(
    ("chat", "template", "words"),
    [
        (CHATS[0], None, "has no chat template; set data.tokenizer"),
        ([{"speaker": "human", "said": "a"}], "", "the keys speaker, said"),
        ([{"role": "user", "content": [{"type": "image"}]}], "", "a content that is text"),
        (f"<b>{json.dumps(CHATS[0])}</b>", "", "neither a message nor JSON"),
        (json.dumps(CHATS[0][0]), "", "not a list"),
        (CHATS[0], "{{ messages[0].content }}", "leaves out the message of 'assistant'"),
        (CHATS[0], "{{ raise_exception('no') }}", "the chat template fails"),
    ],
)
def test_a_chat_that_cannot_be_rendered_whole_is_refused(tmp_path, chat, template, words):
    with pytest.raises(DataError, match=words):
        list(read_documents(write_chats(tmp_path / "a.jsonl", [chat]), tokenizer=chat_tokenizer(template)))


def write_tar(path, members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content.encode())
            archive.addfile(member, io.BytesIO(content.encode()))
    return str(path)


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
@pytest.mark.parametrize("folder", ["", "../"])
def test_a_samples_text_is_its_document_and_nothing_is_unpacked(tmp_path, monkeypatch, name, folder):
    (inner := tmp_path / "inner").mkdir()
    monkeypatch.chdir(inner)
    members = {
        f"{folder}{i}.{end}": text if end == "txt" else "{}" for i, text in enumerate(TEXTS) for end in ("json", "txt")
    }
    corpus = make_corpus(inner / "data", files=write_tar(inner / name, members))
    assert {*first_epoch(corpus), *validation_texts(corpus, 40)} == set(TEXTS)
    assert not list(tmp_path.rglob("*.txt"))


def test_chats_in_a_tar(tmp_path):
    members = {f"{i}.json": json.dumps({"messages": chat}) for i, chat in enumerate(CHATS)}
    assert list(read_documents(write_tar(tmp_path / "a.tar", members), tokenizer=chat_tokenizer())) == RENDERED


@pytest.mark.parametrize("size", [700, 2048, 2100])
def test_a_cut_tar_is_refused_also_between_two_members(tmp_path, size):
    path = tmp_path / "a.tar"
    write_tar(path, {f"{i}.txt": text for i, text in enumerate(TEXTS)})
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(DataError, match="not a whole tar file"):
        list(read_documents(str(path)))


def records(texts):
    return "".join(json.dumps({"text": text}) + "\n" for text in texts)


def documents_or_cause(folder, files, **options):
    try:
        corpus = make_corpus(folder, files=files, **options)
    except DataError as error:
        return str(error).partition("; ")[0].replace(files, "")
    return {*first_epoch(corpus), *validation_texts(corpus, 100)}


A, B = TEXTS[:20], TEXTS[20:]
CARD = '---\n{"configs": [{"config_name": "default", "data_files": [{"split": "train", "path": "b.*"}]}]}\n---\n'
SAMPLES = {f"{i}.{end}": content for i, text in enumerate(A) for end, content in (("txt", text), ("npy", "0" * 999))}
CAPTIONS = {f"{i}.json": json.dumps({"caption": text}) for i, text in enumerate(B)}


@pytest.mark.parametrize(
    ("members", "options", "expected"),
    [
        ({"corpus.jsonl": records(A), "DATASHEET.md": "About it."}, {}, set(A)),
        ({"corpus.jsonl": records(A), "notes.md": "A note.", "b.csv": "text\nA cell."}, {}, {*A, "A note.", "A cell."}),
        ({"train.jsonl": records(A), "test.jsonl": records(B)}, {}, set(A)),
        ({"train/a.jsonl": records(A), "test/b.jsonl": records(B)}, {"split": "test"}, set(B)),
        ({"a.jsonl": records(A), "b.jsonl": records(B), "README.md": CARD}, {}, set(B)),
        ({"a.jsonl": records(A), ".git/b.jsonl": records(B)}, {}, set(A)),
        (SAMPLES | CAPTIONS, {}, set(A)),
        (SAMPLES | CAPTIONS, {"text_column": "caption"}, set(B)),
        (SAMPLES | {f"{i}.caption": text for i, text in enumerate(B)}, {"text_column": "caption"}, set(B)),
        ({"train.jsonl": records(A), "more.jsonl": records(B)}, {}, None),
        ({"corpus.xml": records(A), "corpus.txt": "A note."}, {}, None),
        ({"a.text.jsonl": records(A), "b.jsonl": records(B)}, {"text_column": "Text"}, set(TEXTS)),
    ],
)
def test_an_archive_is_read_as_its_unpacked_folder(tmp_path, members, options, expected):
    for name, content in members.items():
        (path := tmp_path / "set" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content, encoding="utf-8")
    archive = write_tar(tmp_path / "set.tar.gz", {f"./set/{name}": content for name, content in members.items()})
    unpacked = documents_or_cause(tmp_path / "unpacked", str(tmp_path / "set"), **options)
    assert documents_or_cause(tmp_path / "packed", archive, **options) == unpacked
    assert unpacked == expected if expected else isinstance(unpacked, str)


def test_an_archive_gives_both_splits_and_says_what_it_leaves_out(tmp_path):
    archive = write_tar(tmp_path / "set.tar", {"train.jsonl": records(A), "test.jsonl": records(B)})
    cfg = DataConfig(name="local", files=archive, validation_files=archive, vocab_size=300)
    assert "leaving out 1 of other splits (test.jsonl)" in prepare(cfg, tmp_path / "data")
    corpus = open_corpus(cfg, tmp_path / "data")
    assert (set(first_epoch(corpus)), validation_texts(corpus, 100)) == (set(A), B)
