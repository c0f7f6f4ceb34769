import csv
import io
import json
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import read_documents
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
        ([{"from": "human", "value": "a"}], "", "the keys from, value"),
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
