"""Which files are the data, in folders and in repositories."""

import json
import random
import re
import shlex
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.prepare.preparation import prepare
from sparse_llm.data.sources import splits
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.selection import select, select_training
from tests.data.corpora import make_corpus, numbered_texts, stack, take, write_jsonl

REPO = "owner/name"


def card(*configs):
    return f"---\n{json.dumps({'configs': configs})}\n---\nA data set."


def contents(files):
    return dict.fromkeys(files, '{"text": "some text"}\n') if isinstance(files, list) else files


def write(root, files):
    for name, content in contents(files).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)
    return root


def chosen(root=None, **options):
    cfg = DataConfig(**{"name": "local", "files": root and str(root), **options})
    return sorted(file.path.removeprefix(f"{root}/") for file in select_training(cfg, Network(cfg), ()).files)


@pytest.fixture(params=["folder", "repository", "url"])
def choose(request, tmp_path, hub):
    """The names that training would read of these files, with more settings if given."""

    def run(layout, **options):
        if request.param == "folder":
            return chosen(write(tmp_path / "in", layout), **options)
        hub.page_size = 1000
        hub.publish(REPO, {name: content.encode() for name, content in contents(layout).items()})
        source = {"repo": REPO} if request.param == "repository" else {"files": f"hf://datasets/{REPO}"}
        return [name for name in chosen(endpoint=hub.url, **source | options) if name != "README.md"]

    return run


ARTICLES = ["Cats.md", "Nuclear test ban.md", "The night train.txt", "Dogs.txt", "owls/Barn.md", "Rain.md"]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (["train.jsonl", "test.jsonl", "validation.jsonl"], ["train.jsonl"]),
        (["Train/a.csv", "Train/test-scores.csv", "TEST/a.csv", "dev.csv"], ["Train/a.csv", "Train/test-scores.csv"]),
        (["wiki.train.txt", "wiki.valid.txt", "LICENSE.txt"], ["wiki.train.txt"]),
        (["en/c4-train.01.json.gz", "en/c4-validation.01.json.gz"], ["en/c4-train.01.json.gz"]),
        (["data/train-00000-of-00001.pq", "data/train_sft-00000-of-00001.pq"], ["data/train-00000-of-00001.pq"]),
        (["a.jsonl", "constraints.jsonl", "latest.jsonl"], ["a.jsonl", "constraints.jsonl", "latest.jsonl"]),
        (["a.jsonl", "LICENSE.txt", "dataset_info.json", "license-texts.jsonl"], ["a.jsonl", "license-texts.jsonl"]),
        (["n-train.arrow", "cache-0123456789abcdef.arrow"], ["n-train.arrow"]),
        ([*ARTICLES, "License.txt"], [*ARTICLES, "License.txt"]),
        ({"a.md": "short", "photo.jpg": "long" * 99, "make.py": "x"}, ["a.md"]),
    ],
)
def test_the_train_split_or_a_plain_folder_whole(choose, files, expected):
    assert choose(files) == sorted(expected)


@pytest.mark.parametrize(
    ("files", "cause", "ways_out"),
    [
        (["train-0.jsonl", "train-1.jsonl", "test.jsonl", "more.jsonl"], "splits test, train", [2, 4]),
        (["a/train/0.csv", "b/training/0.csv", "notes.csv"], "such as notes.csv", [2, 3]),
        (["wiki.train.txt", "wiki.test.txt", "a.txt", "b.txt", "c.txt"], "splits test, train", [1, 5]),
        (["train/a.csv", "train.csv"], "such as train.csv", [1, 2]),
        (["train_test.csv", "test.csv"], "such as train_test.csv", [2]),
        (["test.jsonl", "dev.jsonl"], "no train split, only test, validation", [1, 2]),
        ({"0.raw": "text " * 99, "1.raw": "text", "LICENSE.txt": "a licence"}, "such as 0.raw", [2]),
        ({"shard": "text " * 99, "notes.md": "a note"}, "such as shard", [2, 1]),
    ],
)
def test_what_is_not_clear_is_refused_and_each_way_out_works(choose, files, cause, ways_out):
    with pytest.raises(DataError, match=cause) as refusal:
        choose(files)
    found = []
    for advice in str(refusal.value).rpartition("; ")[2].removesuffix(".").split(" or "):
        settings = [word for word in shlex.split(advice) if word.startswith("data.")]
        overrides = OverridesParser.create().parse_overrides([re.sub(r"=(?=/|hf)(.*)", r"='\1'", s) for s in settings])
        found.append(len(choose(files, **{o.key_or_group.removeprefix("data."): o.value() for o in overrides})))
    assert found == ways_out


def test_named_files_and_globs(tmp_path):
    write(tmp_path, ["train.jsonl", "test-0.jsonl", "test-1.jsonl", "LICENSE.txt"])
    assert chosen(tmp_path, files=f"{tmp_path}/test-*") == ["test-0.jsonl", "test-1.jsonl"]
    assert chosen(tmp_path, files=f"{tmp_path}/*.jsonl") == ["train.jsonl"]
    names = ["LICENSE.txt", "test-0.jsonl", "train.jsonl"]
    assert chosen(tmp_path, files=[f"{tmp_path}/{name}" for name in names]) == names


def test_a_folders_card_decides(tmp_path):
    first = {"config_name": "a", "data_files": [{"split": "train", "path": "x/*"}, {"split": "test", "path": "y.csv"}]}
    second = {"config_name": "b", "data_dir": "z", "default": True}
    write(tmp_path, contents(["x/test.csv", "y.csv", "z/train.csv", "z/test.csv"]) | {"README.md": card(first, second)})
    assert chosen(tmp_path) == ["z/train.csv"]
    assert chosen(tmp_path, subset="a") == ["x/test.csv"]
    assert chosen(tmp_path, subset="a", split="test") == ["y.csv"]
    assert chosen(tmp_path, subset="a", split="all") == ["x/test.csv", "y.csv"]


@pytest.mark.slow
def test_a_saved_data_set_gives_the_files_that_datasets_loads(tmp_path):
    from datasets import Dataset, DatasetDict, load_from_disk

    rows, root = Dataset.from_dict({"text": numbered_texts(9)}), tmp_path / "saved"
    DatasetDict(train=rows, holdout=rows).save_to_disk(root, num_shards={"train": 3, "holdout": 1})
    load_from_disk(root)["train"].map(lambda row: row, cache_file_name=str(root / "train" / "mine.arrow"))
    rows.save_to_disk(root / "train", num_shards=2)  # leaves the three older shards
    expected = sorted(
        str(Path(file["filename"]).relative_to(root)) for file in load_from_disk(root)["train"].cache_files
    )
    assert len(expected) == 2 and chosen(root) == expected
    assert chosen(tmp_path) == [f"saved/{name}" for name in expected]
    assert chosen(root / "train") == [name.removeprefix("train/") for name in expected]
    (root / expected[0]).unlink()
    with pytest.raises(DataError, match=f"lacks {expected[0]}"):
        chosen(root)


@pytest.mark.parametrize("seed", [pytest.param(i, marks=[pytest.mark.exhaustive] * (i >= 40)) for i in range(150)])
def test_generated_layouts_give_datasets_train_split_or_a_refusal(seed, tmp_path):
    from datasets.data_files import get_data_patterns, resolve_pattern

    rng = random.Random(seed)
    forms = ["{}.jsonl", "{}-1.jsonl", "x_{}.jsonl", "en/{}2.jsonl", "{}/a.jsonl", "my-{}/b/c.jsonl"]
    forms = rng.sample([*forms, "data/{}-00000-of-00001.jsonl"], rng.choice([1, 1, 2]))
    words = ["train", "training", "test", "dev", "valid", "eval", "trainer", "books", "train_test"]
    files = sorted({rng.choice(forms).format(word) for word in rng.choices(words, [6, 1, 3, 1, 1, 1, 1, 1, 1], k=3)})
    write(tmp_path, files)
    theirs = {}
    for split, patterns in get_data_patterns(str(tmp_path)).items():
        for pattern in patterns:
            try:
                paths = resolve_pattern(pattern, str(tmp_path))
            except FileNotFoundError:
                continue
            theirs.setdefault(str(split), set()).update(str(Path(path).relative_to(tmp_path)) for path in paths)
    try:
        ours = chosen(tmp_path)
    except DataError:
        others = set().union(*(names for split, names in theirs.items() if split != "train"))
        assert "train" not in theirs or theirs["train"] & others or theirs["train"] | others != set(files)
        return
    if "train" in theirs:
        assert set(ours) == theirs["train"]
    else:  # the documented exceptions: a train split named by another scheme than the rest, or a plain folder
        assert ours == ([name for name in files if re.search(r"(?<!data/)train(ing)?(?![a-z])", name)] or files)


def test_validation_takes_a_folders_own_split_and_is_no_obstacle(tmp_path):
    def validation(folder):
        cfg = DataConfig()
        return [Path(file.path).name for file in select(str(folder), "key", cfg, Network(cfg), None).files]

    assert validation(write(tmp_path / "a", ["train.csv", "dev.csv", "test.csv"])) == ["dev.csv"]
    assert validation(write(tmp_path / "b", ["train.csv", "test.csv"])) == ["test.csv"]
    assert len(validation(write(tmp_path / "c", ARTICLES))) == len(ARTICLES)
    folder = write(tmp_path / "d", ["test.jsonl", "LICENSE"])
    write_jsonl(folder / "train.jsonl", numbered_texts(50))
    held_out = write_jsonl(folder / "mine.jsonl", numbered_texts(5, seed=1))
    line = prepare(DataConfig("local", str(folder), held_out, vocab_size=300), tmp_path / "data")
    assert line.startswith("Data: 1 file, ") and line.endswith(
        f"the train split of {folder}, leaving out 1 held for validation (mine.jsonl) and 1 that are not data "
        "(LICENSE) and 1 of other splits (test.jsonl)"
    )


@pytest.mark.parametrize("third", ["test.jsonl", "other.jsonl"])
def test_a_run_keeps_the_files_that_an_earlier_rule_pinned(tmp_path, monkeypatch, third):
    (folder := tmp_path / "in").mkdir()
    for seed, name in enumerate(["train.jsonl", "dev.jsonl", third]):
        write_jsonl(folder / name, numbered_texts(40, seed))
    with monkeypatch.context() as patch:
        patch.setattr(splits, "_pick_split", lambda *_: None)
        before = stack(take(make_corpus(tmp_path / "data", files=str(folder)), 9))
    for place in (folder, tmp_path / "moved"):
        assert stack(take(make_corpus(tmp_path / "data", files=str(folder.rename(place))), 9)).equal(before)
    (place / "dev.jsonl").write_text("")
    with pytest.raises(DataError, match=r"dev\.jsonl changed"):
        make_corpus(tmp_path / "data", files=str(place))
