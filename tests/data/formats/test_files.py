"""Files as people save them give the clean file's documents, or a message with the file, the line and the cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats import decoding, read_arrow, read_csv, read_json, read_plain
from sparse_llm.data.formats.documents import read_documents
from tests.data.hub_server import parquet_bytes

TEXTS = ["Café “crème”, 5 €; a|b", 'two\n\nparagraphs, "quoted"\tand a tab', "NA", "null", "007", "2024-01-02", " pad "]
RECORDS = [{"id": i, "text": text} for i, text in enumerate(TEXTS)]
PROSE = "# Café\n\nThe “first” paragraph\nruns on.\n\nThe second costs 5 €."


def table(separator=",", header=("id", "text"), **options):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator="\n", **options).writerows([header, *enumerate(TEXTS)])
    return out.getvalue()


def json_lines(records=RECORDS, **options):
    return "".join(json.dumps(record, ensure_ascii=False, **options) + "\n" for record in records)


CLEAN = {
    "a.jsonl": (json_lines(), TEXTS),
    "a.json": (json.dumps(RECORDS, indent=2, ensure_ascii=False), TEXTS),
    "a.csv": (table(), TEXTS),
    "a.tsv": (table("\t"), TEXTS),
    "a.txt": (PROSE + "\n", [PROSE]),
    "a.md": (PROSE, [PROSE]),
}
SAVED = {
    "utf-8": lambda text: ("", text.encode()),
    "utf-8 bom": lambda text: ("", text.encode("utf-8-sig")),
    "utf-16 le bom": lambda text: ("", f"\ufeff{text}".encode("utf-16-le")),
    "utf-16 be bom": lambda text: ("", f"\ufeff{text}".encode("utf-16-be")),
    "utf-16 le": lambda text: ("", text.encode("utf-16-le")),
    "utf-16 be": lambda text: ("", text.encode("utf-16-be")),
    "utf-32 bom": lambda text: ("", text.encode("utf-32")),
    "crlf": lambda text: ("", text.replace("\n", "\r\n").encode()),
    "cr": lambda text: ("", text.replace("\n", "\r").encode()),
    "blank lines around": lambda text: ("", f"\n\n{text}\n  \n".encode()),
    "gzip": lambda text: (".gz", gzip.compress(text.encode())),
    "gzip of utf-16": lambda text: (".GZ", gzip.compress(text.encode("utf-16"))),
    "gzip unnamed": lambda text: ("", gzip.compress(text.encode())),
    "gzip in name only": lambda text: (".gz", text.encode()),
    "zstd": lambda text: (".zst", zstandard.compress(text.encode())),
    "zstd frames": lambda text: (".zstd", b"".join(zstandard.compress(p.encode()) for p in (text[:9], text[9:]))),
    "bzip2": lambda text: (".bz2", bz2.compress(text.encode())),
    "xz": lambda text: (".xz", lzma.compress(text.encode())),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(name, content, **options):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(read_documents(path, **options))

    return save_and_read


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", CLEAN)
def test_encodings_line_ends_and_compression(read, name, saved):
    text, expected = CLEAN[name]
    suffix, content = SAVED[saved](text)
    assert read(name + suffix, content) == expected


@pytest.mark.parametrize("name", CLEAN)
def test_a_code_page_must_be_named_and_then_leaves_utf8_alone(read, name):
    text, expected = CLEAN[name]
    line = text[: text.index("é")].count("\n") + 1
    with pytest.raises(DataError, match=rf"{name}, line {line}: byte 0xe9 .*data\.encoding=cp1252"):
        read(name, text.encode("cp1252"))
    assert read(name, text.encode("cp1252"), encoding="cp1252") == expected
    assert read(name, text.encode(), encoding="cp1252") == expected


LAYOUTS = {
    "semicolons.csv": table(";"),
    "pipes.csv": table("|"),
    "tabs.csv": table("\t"),
    "commas.tsv": table(),
    "sep hint.csv": "sep=:\n" + table(":"),
    "all quoted.csv": table(quoting=csv.QUOTE_ALL),
    "header case.csv": table(header=("ID", "Text ")),
    "unnamed index.csv": table(header=("", "text")),
    "title.csv": "Export of the text column, 2024, all rows\n\n" + table(),
    "padded title.csv": "My export;\n;\n" + table(";"),
    "two-cell title.csv": "Exported,2024-01-02\n\n" + table(),
    "comment.csv": "# one, two\n" + table(),
    "blank rows.csv": table().replace("\n2,", "\n\n,\n  \n2,"),
    "trailing separator.csv": table().replace("\n3,null", "\n3,null,"),
    "joined.csv": table().replace("\n3,", "\n\ufeffid,text\n3,"),
    "blank rows.jsonl": json_lines().replace("}\n", "}\n\n"),
    "joined.jsonl": json_lines().replace("}\n", "}\n\ufeff"),
    "key case.jsonl": json_lines().replace('"text"', '"Text"'),
    "mixed types.jsonl": json_lines([{"id": [i] if i % 2 else "x", "text": t} for i, t in enumerate(TEXTS)]),
    "nulls.jsonl": json_lines([{"text": None}, *RECORDS, {"text": ""}]),
    "pretty.jsonl": json_lines(indent=1),
    "array.jsonl": json.dumps(RECORDS),
    "lines.json": json_lines(),
    "strings.json": json.dumps(TEXTS),
    "trailing comma.json": json.dumps(RECORDS)[:-1] + ",]",
    "a.ndjson": json_lines(),
    "UPPER.CSV": table(),
    "my files [2]/a[1] (copy) é.jsonl": json_lines(),
    "a.parquet": parquet_bytes(TEXTS, 2),
    "A.PARQUET.gz": parquet_bytes(TEXTS, compression="gzip"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_and_names(read, name):
    assert read(name, LAYOUTS[name]) == TEXTS


REFUSED = [
    ("a.csv", "id,body\n1,x\n", "line 1: no column 'text' (it has 'id', 'body')"),
    ("a.csv", "kind,body\nimage,x\ntext,y\nsound,z\n", "line 3: either this line or one above is the header"),
    ("a.csv", "text,text\na,b\n", "line 1: 2 columns are called 'text'"),
    ("a.csv", 'id,text\n1,"a\nb"\n2,one, two\n', "line 4: 3 fields where the header has 2"),
    ("a.csv", "text\none, two\n", "line 2: 2 fields where the header has 1"),
    ("a.csv", "id,text,url\n1,one\ntwo,x\n", "line 2: 2 fields where the header has 3"),
    ("a.csv", 'id,text\n1,ok\n2,"never closed\n3,x\n', "line 3: broken quoting"),
    ("a.tsv", 'id\ttext\n1\t"Hi," she said\n', "line 2: broken quoting"),
    ("a.jsonl", '{"text": "a"}\n{"text": "b\n{"text": "c"}\n', "line 2: not valid JSON"),
    ("a.jsonl", '{"text": "a"}\n{"text": "cut', "line 2: not valid JSON"),
    ("a.jsonl", '{"text": "a"}\n\n{"body": "b"}\n', "line 3: no column 'text' (it has 'body')"),
    ("a.jsonl", '{"text": 7}', "line 1: found a number in place of text"),
    ("a.jsonl", '{"text": ["a"]}', "line 1: found a list in place of text"),
    ("a.jsonl", '{"text": "a", "text": "b"}', "line 1: 2 columns are called 'text'"),
    ("a.jsonl", '{"text": "\\ud83d"}', "line 1: \\ud83d is half of a surrogate pair"),
    ("a.jsonl", '["id", "text"]\n["1", "a"]\n', "line 2: a second array"),
    ("a.json", '[\n{"text": "a"},\n{"text": "b"}', "line 3: not valid JSON (the file ends inside an array)"),
    ("a.json", '{"data": [{"text": "a"}]}', "line 1: no column 'text' (it has 'data')"),
    ("a.json", "[" * 100_000, "line 1: not valid JSON (nested too deeply)"),
    ("a.txt", b"one\ntwo\0three", "line 2: a NUL byte"),
    ("a.txt", "one\ntwo".encode("utf-16")[:-1], "line 2: byte 0x6f is not valid utf-16-le"),
    ("a.txt", "version https://git-lfs.github.com/spec/v1\n", "is a Git LFS pointer"),
    ("a.txt.gz", gzip.compress(PROSE.encode())[:-9], "cannot be read"),
    ("a.txt.zst", zstandard.compress(PROSE.encode())[:-3], "cannot be read (Compressed file ended before"),
    ("a.parquet", parquet_bytes(TEXTS)[:-20], "cannot be read"),
    ("a.parquet", b"", "cannot be read"),
    ("a.parquet", parquet_bytes([b"ok", b"\xff"]), "rows 1 to 2: the text is not valid UTF-8"),
    ("a.docx", "x", "has no file that ends in .parquet"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[f"{r[0]} {r[2]}" for r in REFUSED])
def test_what_is_ambiguous_or_broken_is_refused_in_one_line(read, name, content, message):
    with pytest.raises(DataError, match=f"{re.escape(name)}.*{re.escape(message)}") as caught:
        read(name, content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", CLEAN)
def test_an_empty_file_has_no_documents(read, name):
    assert read(name, "") == read(name, "\ufeff\n") == []


def test_the_ways_out_that_messages_name(read):
    assert read("a.tsv", 'id\ttext\n1\t"Hi," she said\n', csv_quotes=False) == ['"Hi," she said']
    assert read("a.csv", 'id, body\n1, "a, b"\n', text_column="body") == ["a, b"]
    assert read("a.csv", 'id, text\n1,"a"\n2, b\n') == ["a", "b"]
    assert read("a.data", json_lines(), format="json") == TEXTS
    assert read("a.txt", PROSE, text_unit="paragraph") == PROSE.split("\n\n")
    assert read("a.txt", "a\u2028b\x0cc\n\nd", text_unit="line") == ["a\u2028b\x0cc", "d"]


@pytest.mark.parametrize("kind", [pa.large_string(), pa.binary(), pa.dictionary(pa.int32(), pa.string())], ids=str)
def test_parquet_and_arrow_column_types(tmp_path, kind):
    content = pa.table({"meta": [{"text": 1}] * len(TEXTS), "Text": pa.array(TEXTS).cast(kind)})
    pq.write_table(content, tmp_path / "a.parquet")
    for name, new in (("b.arrow", pa.ipc.new_file), ("c.arrow", pa.ipc.new_stream)):
        with new(tmp_path / name, content.schema) as writer:
            writer.write(content)
    assert list(read_documents(tmp_path)) == TEXTS * 3


def test_folders_globs_and_lists(tmp_path, caplog):
    for name in ("x [en]/b.txt", "x [en]/sub/a.md", "x [en]/.hidden.txt", "x [en]/photo.png", "y/1.txt", "y/2.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "x [en]/sub/loop").symlink_to(tmp_path / "x [en]")
    assert list(read_documents(tmp_path / "x [en]")) == ["x [en]/b.txt", "x [en]/sub/a.md"]
    assert "photo.png" in caplog.text
    assert list(read_documents(tmp_path / "x [en]/*.txt")) == ["x [en]/b.txt"]
    assert list(read_documents([tmp_path / "y/[2-9].txt", tmp_path / "y"])) == ["y/2.txt", "y/1.txt"]


@pytest.mark.parametrize("seed", range(20))
def test_random_text_survives_every_format_at_any_chunk_size(read, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", rng.randint(4, 40))
    alphabet = [*"ab ,;|\t\n\"'\\{}[]:é€😀\u2028\x0c", "text", "null"]
    texts = ["x" + "".join(rng.choices(alphabet, k=rng.randint(0, 60))) for _ in range(30)]
    records = [{"n": rng.random(), "text": text, "ok": True} for text in texts]
    out = io.StringIO()
    writer = csv.DictWriter(out, rng.sample(["n", "text", "ok"], 3), delimiter=rng.choice(",;\t|"))
    writer.writeheader()
    writer.writerows(records)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    assert read("a.csv", out.getvalue().encode(encoding)) == texts
    assert read("a.jsonl", json_lines(records).encode(encoding)) == texts
    assert read("a.json", json.dumps(records, indent=rng.choice([None, 1])).encode(encoding)) == texts


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start"), [("a.jsonl", b'{"text": "'), ("a.csv", b"text\n")])
def test_an_endless_document_is_refused_before_its_end_is_read(read, name, start):
    # The tail is not gzip, so reading that far would give another error.
    content = gzip.compress(start) + gzip.compress(b"a" * (MAX_DOCUMENT_CHARS // 50)) * 150 + b"broken"
    with pytest.raises(DataError, match="over the limit of 50,000,000 characters"):
        read(name, content)


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_the_limit_is_exact(read, monkeypatch, name):
    for module in (decoding, read_arrow, read_csv, read_json):
        monkeypatch.setattr(module, "MAX_DOCUMENT_CHARS", 100)
    save = {
        "a.jsonl": lambda text: json.dumps({"text": text}),
        "a.csv": lambda text: f'text\n"{text}"\n',
        "a.parquet": lambda text: parquet_bytes([text]),
    }[name]
    text = "é" * 50 + "\n" + "é" * 49
    assert read(name, save(text)) == [text]
    with pytest.raises(DataError, match="over the limit"):
        read(name, save(text + "é"))


@pytest.mark.parametrize("unit", ["file", "paragraph", "line"])
@pytest.mark.parametrize("seed", range(8))
def test_plain_text_beyond_the_limit_is_cut_and_nothing_is_lost(read, monkeypatch, unit, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", rng.randint(4, 40))
    lines = [" ".join(rng.choices(["naïve", "東京", "a"], k=rng.choice([1, 5, 200]))) for _ in range(6)]
    paragraphs = [lines[0], "\n".join(lines[1:4]), "x" * 250, "\n".join(lines[4:])]
    text = "\n \n".join(paragraphs)
    whole = {"file": [text], "paragraph": paragraphs, "line": "\n".join(paragraphs).split("\n")}[unit]
    assert read("a.txt", f"\n{text}\n\n", text_unit=unit) == whole
    monkeypatch.setattr(read_plain, "MAX_DOCUMENT_CHARS", 100)
    cut = read("a.txt", f"\n{text}\n\n", text_unit=unit)
    assert max(map(len, cut)) <= 100
    assert "".join(cut) == "".join(whole)
    assert {document for document in whole if len(document) < 100} <= set(cut)
