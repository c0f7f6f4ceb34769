"""`sparse-llm export` as safetensors, its care for what exists, and the model card."""

import json
import resource
import shutil

import gguf
import pytest
import torch
from huggingface_hub import ModelCard
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer

from sparse_llm.cli.main import main
from sparse_llm.storage import export
from sparse_llm.storage.card import _code, _public
from sparse_llm.storage.huggingface import write_tokenizer
from tests.models import TEMPLATE, chat_tokenizer, copy_of, last_words, stock_model, trained_run
from tests.training.runs import TINY, metrics


@pytest.fixture
def source(tmp_path):
    stock_model(kind="qwen2", vocab_size=303, eos_token_id=[0, 302]).save_pretrained(tmp_path / "source")
    write_tokenizer(chat_tokenizer(), tmp_path / "source")
    return tmp_path / "source"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("name", "dtype"), [("fp32", torch.float32), ("bf16", torch.bfloat16)])
def test_stock_transformers_opens_it_in_the_chosen_type(source, tmp_path, name, dtype):
    main(["export", str(source), str(out := tmp_path / "new" / "out"), "--format", "safetensors", "--dtype", name])
    before, after = (AutoModelForCausalLM.from_pretrained(folder, dtype="auto") for folder in (source, out))
    assert type(after) is type(before) and after.dtype == dtype
    assert all(weight.to(dtype).equal(after.state_dict()[key]) for key, weight in before.state_dict().items())
    assert after.generation_config.eos_token_id == [0, 302]
    assert AutoTokenizer.from_pretrained(out).chat_template == TEMPLATE
    card = ModelCard.load(out / "README.md")
    assert "sparse-llm" in card.data.tags and "own converter" in card.text and "--as-silu" in card.text


@pytest.mark.parametrize("name", ["out", "out.gguf"])
def test_nothing_is_replaced_unasked_or_by_a_failed_export(source, tmp_path, capsys, monkeypatch, name):
    command = ["export", str(source), str(tmp_path / name)]
    main(command)
    before = contents(tmp_path)
    assert "--force" in last_words(capsys, *command)

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(export, "write_card", full_disk)
        patch.setattr(gguf.GGUFWriter, "write_padding", full_disk)
        assert "No space left" in last_words(capsys, *command, "--force", "--dtype=bf16")
    assert contents(tmp_path) == before
    main([*command, "--force", "--dtype=bf16"])
    assert contents(tmp_path).keys() == before.keys() and contents(tmp_path) != before


def test_force_spares_the_source_and_what_is_no_model(source, tmp_path, capsys):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("years of work")
    shutil.copytree(source, tmp_path / "clone")
    (tmp_path / "clone" / ".git").mkdir()
    before = contents(tmp_path)
    for out, extra, words in (
        (source, [], "being exported"),
        (tmp_path, [], "being exported"),
        (source / "model.safetensors", ["--format=gguf"], "other than"),
        (tmp_path / "thesis", [], "other than"),
        (tmp_path / "clone", [], "other than"),
        (tmp_path / "thesis", ["--format=gguf"], "is a folder"),
        (tmp_path / "new", ["--dtype=int8"], "--format gguf"),
    ):
        assert words in last_words(capsys, "export", str(source), str(out), "--force", *extra)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_the_card_tells_of_the_run_at_the_exported_step(tmp_path_factory, tmp_path):
    run = copy_of(trained_run(tmp_path_factory), tmp_path)
    rows, card = metrics(run), run / "model" / "README.md"
    assert f"{rows[-1]['sparsity/active_fraction']:.2%} of the neurons" in card.read_text()
    assert "`train.jsonl`" in card.read_text() and str(tmp_path_factory.getbasetemp()) not in card.read_text()
    card.write_text(card.read_text() + "My own words.\n")
    main(["evaluate", f"checkpoint={run}", "eval.tasks=[heldout]"])
    score = f"`heldout`: acc {json.loads((run / 'eval.json').read_text())['mean_acc']:.4f}"
    assert score in card.read_text() and "My own words." in card.read_text()
    shutil.copytree(run / "model", tmp_path / "moved")
    for name, source in {"a": run, "b": tmp_path / "moved", "c": run / "checkpoints" / "step-10"}.items():
        main(["export", str(source), str(tmp_path / name)])
    a, b, c = ((tmp_path / name / "README.md").read_text() for name in "abc")
    assert a == b and score in a and score not in c and f"Tokens trained on: {rows[9]['tokens']:,}\n" in c


def test_the_users_text_stays_text_and_their_secrets_stay_out():
    assert _code("a`b``<img>") == "``` a`b``<img> ```" and "\n" not in _code("a\n# b")
    mix = [{"files": ["https://me:secret@host/x/a.jsonl?key=secret", "private/b.txt"]}, {"repo": "owner/name"}]
    assert _public("data.mix", mix) == [{"files": ["a.jsonl", "b.txt"]}, {"repo": "owner/name"}]


def test_force_keeps_the_owners_files_and_edits(source, tmp_path):
    main(command := ["export", str(source), str(out := tmp_path / "out")])
    own = {name: f"my {name}" for name in ("LICENSE", ".gitattributes", "q4.gguf", "README.md", "added_tokens.json")}
    for name, text in own.items():
        (out / name).write_text(text)
    (out / "link").symlink_to("nowhere")
    main([*command, "--force", "--dtype=bf16"])
    assert [(out / name).read_text() for name in ("LICENSE", ".gitattributes", "q4.gguf", "README.1.md")] == [
        *own.values()
    ][:4]
    assert (out / "link").is_symlink() and not (out / "added_tokens.json").exists()


def test_a_gguf_that_is_cut_short_replaces_nothing(source, tmp_path, capsys):
    main(command := ["export", str(source), str(out := tmp_path / "out.gguf"), "--force"])
    whole, limits = out.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 100, limits[1]))
    try:
        assert "free some space" in last_words(capsys, *command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert out.read_bytes() == whole


@pytest.mark.slow
def test_nothing_makes_a_stopped_run_pass_for_finished(tmp_path_factory, tmp_path, capsys):
    run = copy_of(trained_run(tmp_path_factory), tmp_path)
    (run / "model").rename(tmp_path / "model")
    for place in ("model", "model/a.gguf", "checkpoints/step-99"):
        assert "keeps for itself" in last_words(capsys, "export", str(run), str(run / place))
    (tmp_path / "model").rename(run / "model")
    (run / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in metrics(run)[:15]))
    assert "is not its final model" in last_words(capsys, "train", *TINY, "data=sample", f"run.dir={run}")


@pytest.mark.slow
def test_autotokenizer_gives_a_qwen2_export_its_own_ids_or_the_export_says_so(
    tmp_path_factory, source, tmp_path, caplog
):
    run, text = trained_run(tmp_path_factory, "model.qkv_bias=true"), "In 1987 it's\n\n  abc (de) 12,000 cafe\u0301"
    assert (
        AutoTokenizer.from_pretrained(run / "model").encode(text)
        == Tokenizer.from_file(str(run / "data/tokenizer.json")).encode(text).ids
    )
    main(["export", str(run), str(tmp_path / "same")])
    assert "AutoTokenizer" not in caplog.text
    main(["export", str(source), str(tmp_path / "other")])
    assert "opens this model's tokenizer as Qwen2Tokenizer" in caplog.text
