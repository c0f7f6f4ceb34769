"""`sparse-llm analyze`, against stock transformers with hooks."""

import json
import random
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

import sparse_llm
from sparse_llm.analysis import speed
from sparse_llm.analysis.activity import split_batches
from sparse_llm.analysis.text import pack, passage, token_text
from sparse_llm.cli.main import main
from sparse_llm.data.tokenizer import for_transformers, train_tokenizer
from sparse_llm.ops import adaptive
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.analysis.folders import refusal, stock_model
from tests.training.runs import documents, write_documents

TEXTS = documents(30)


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return write_documents(tmp_path_factory.mktemp("text") / "text.jsonl", len(TEXTS))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return stock_model(tmp_path_factory.mktemp("model"), TEXTS)


def hooked_activity(folder, ids, seq_len) -> np.ndarray:
    """bool [layers, tokens, neurons]"""
    stock = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    seen = defaultdict(list)
    for layer in stock.model.layers:
        layer.mlp.act_fn.register_forward_hook(lambda module, _, output: seen[module].append(output[0] > 0))
    for start in range(0, len(ids), seq_len):
        stock(torch.tensor([ids[start : start + seq_len]]))
    return np.stack([torch.cat(parts).numpy() for parts in seen.values()])


@pytest.mark.parametrize(("gated", "backend"), [(True, "cpu"), (False, "auto"), (True, "dense")])
def test_every_count_equals_that_of_stock_transformers(tmp_path, text, capsys, gated, backend):
    folder, output = stock_model(tmp_path / "model", TEXTS, gated=gated), tmp_path / "new" / "result.json"
    options = f"--tokens 499 --batch-size 6 --min-count 5 --top 4 --dtype fp32 --device cpu --backend {backend}"
    main(["analyze", str(folder), "--text", str(text), "--output", str(output), *options.split()])
    result = json.loads(output.read_text())

    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    ids = np.array([token for document in TEXTS for token in (*tokenizer.encode(document).ids, 0)][:499])
    active = hooked_activity(folder, ids.tolist(), 24)
    counts = active.sum(2)
    by_token = counts.mean(0)
    assert (result["format"], result["tokens"], result["seq_len"]) == (1, 499, 24)
    assert [layer["mean_nonzeros"] for layer in result["layers"]] == pytest.approx(counts.mean(1), rel=1e-12)
    assert [layer["max_nonzeros"] for layer in result["layers"]] == counts.max(1).tolist()
    assert [layer["dead_neurons"] for layer in result["layers"]] == (~active.any(1)).sum(1).tolist() == [0, 25, 50]
    assert result["position_nonzeros"] == pytest.approx([by_token[p::24].mean() for p in range(24)], rel=1e-12)
    assert [piece["nonzeros"] for piece in result["passage"]] == pytest.approx(by_token[:24], rel=1e-12)
    assert "".join(p["text"] for p in result["passage"]) == tokenizer.decode(ids[:24], skip_special_tokens=False)

    means = {token: by_token[ids == token].mean() for token in set(ids) if (ids == token).sum() >= 5}
    ranked = sorted(means.values())
    for end, expected in (("least_active", ranked[:4]), ("most_active", ranked[:-5:-1])):
        assert [token["nonzeros"] for token in result[end]] == pytest.approx(expected, rel=1e-12)
        for token in result[end]:
            assert token["nonzeros"] == pytest.approx(means[token["id"]], rel=1e-12)
            assert token["count"] == (ids == token["id"]).sum()
            assert token["text"] == tokenizer.decode([token["id"]], skip_special_tokens=False)

    printed = capsys.readouterr().out
    assert f"{counts[1].mean():.1f}" in printed
    if backend == "dense":
        assert result["timing"] is result["correlation"] is None
        assert "Speed was not measured" in printed
    else:
        speedups = [layer["dense_seconds"] / layer["sparse_seconds"] for layer in result["layers"]]
        assert result["correlation"] == pytest.approx(np.corrcoef(counts.mean(1), speedups)[0, 1])
        assert (result["timing"]["backend"], result["timing"]["tokens"]) == ("cpu", 6 * 24)


@pytest.mark.parametrize("gated", [True, False])
def test_the_timed_blocks_are_the_stock_mlp_and_the_kernels(tmp_path, monkeypatch, gated):
    folder, x = stock_model(tmp_path, TEXTS, gated=gated), torch.randn(2, 24, 32)
    stock = transformers.AutoModelForCausalLM.from_pretrained(folder).model.layers[0].mlp
    mlp = sparse_mlps(sparse_llm.load(folder, device="cpu", dtype=torch.float32))[0]
    plans, planned = [], adaptive.kernel_mlp
    monkeypatch.setattr(adaptive, "kernel_mlp", lambda *a, **k: plans.append(a[2].backend) or planned(*a, **k))
    with torch.inference_mode():
        dense, sparse = speed.blocks(mlp, x, 36, "cpu").values()
        torch.testing.assert_close(dense(), stock(x))
        assert not plans
        for _ in range(2):
            torch.testing.assert_close(sparse(), stock(x))
    assert plans == ["cpu", "cpu"]  # though the layer is half dense


def test_a_short_text_is_used_whole_and_its_control_characters_stay_text(tmp_path, model, capsys):
    (path := tmp_path / "\x1b[2J.txt").write_text("\x1b\x07" * 9)
    main(["analyze", str(model), "--text", str(path), "--tokens", "1000", "--backend", "dense"])
    out, err = capsys.readouterr()
    assert "only 19 tokens" in err
    assert r'"\x1b"' in out and r'"\x07"' in out
    assert out.replace("\n", "").isprintable()
    assert not (model / "analysis.json").exists()


def test_bad_input_gets_one_line(tmp_path, model, text, capsys):
    silu = stock_model(tmp_path / "silu", TEXTS, activation="silu")
    (tmp_path / "empty.txt").write_text(" ")
    for arguments, expected in [
        ([silu, "--text", text], "SiLU"),
        ([model], "--text FILES"),
        ([tmp_path / "absent"], "does not exist"),
        ([model, "--text", tmp_path / "absent.txt"], "absent.txt"),
        ([model, "--text", text, "--text-column", "body"], "--text-column"),
        ([model, "--text", text, "--seq-len", "25"], "at most 24"),
        ([model, "--text", text, "--device", "abacus"], "no device"),
        ([model, "--text", text, "--backend", "dense", "--output", text / "x.json"], "cannot be written"),
    ]:
        assert expected in refusal(capsys, "analyze", *arguments)
    with pytest.raises(SystemExit):
        main(["analyze", str(model), "--text", str(tmp_path / "empty.txt")])
    assert "no text" in capsys.readouterr().err


def test_packing_and_batches_keep_every_token_in_order():
    rng, tokenizer = random.Random(0), for_transformers(*train_tokenizer(TEXTS, 300))
    for _ in range(30):
        texts = [" ".join(rng.choices(TEXTS, k=rng.choice([1, 3, 120]))) for _ in range(rng.randint(1, 3))]
        limit, seq_len, batch_size = rng.randint(1, 300), rng.randint(1, 40), rng.randint(1, 5)
        ids = pack(texts, tokenizer, limit)
        assert ids == [token for text in texts for token in (*tokenizer.encode(text), 0)][:limit]
        batches = split_batches(torch.tensor(ids), seq_len, batch_size)
        assert torch.cat([batch.flatten() for batch in batches]).tolist() == ids
        assert all(batch.shape[1] == seq_len and len(batch) <= batch_size for batch in batches[:-1])


def test_a_passage_reads_as_its_text_though_tokens_split_characters():
    rng, tokenizer = random.Random(0), for_transformers(*train_tokenizer(TEXTS, 300))
    for _ in range(30):
        text = "".join(rng.choices("ab \né日🙂", k=20))
        ids = tokenizer.encode(text)
        assert "".join(piece.text for piece in passage(tokenizer, ids, [1.0] * len(ids))) == text
    assert [(p.text, p.nonzeros) for p in passage(tokenizer, tokenizer.encode("é!"), [1, 3, 7])] == [("é", 2), ("!", 7)]


def test_a_sentencepiece_token_keeps_its_space():
    pieces = Tokenizer(models.BPE())
    pieces.pre_tokenizer, pieces.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    pieces.train_from_iterator(["a cat"], trainers.BpeTrainer(special_tokens=["</s>"], show_progress=False))
    assert token_text(for_transformers(pieces, {"eos_token": "</s>"}), pieces.token_to_id("▁cat")) == " cat"


@pytest.mark.parametrize("command", ["analyze", "report"])
def test_help_has_examples_and_imports_nothing_heavy(command):
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sparse_llm", command, "--help"], capture_output=True, text=True
    )
    assert f"examples:\n  sparse-llm {command} " in ended.stdout
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"torch", "numpy", "matplotlib", "pydantic"}
