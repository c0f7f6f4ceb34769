"""GGUF exports, judged by real llama.cpp against stock transformers."""

import contextlib
import json
import random
import shutil
import subprocess
import time

import gguf
import numpy as np
import pytest
import torch
from huggingface_hub.utils import httpx
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import AutoModelForCausalLM, AutoTokenizer

from sparse_llm.cli.main import main
from sparse_llm.data.formats.chat_template import DEFAULT_TEMPLATE
from sparse_llm.data.tokenizer import EOS, for_transformers, open_tokenizer
from sparse_llm.loading import load_tokenizer
from sparse_llm.storage.huggingface import write_tokenizer
from tests.models import TEMPLATE, chat_tokenizer, last_words, save_sentencepiece, stock_model, trained_run
from tests.ops.targets import unavailable
from tests.training.runs import documents, free_port

PIECES = [
    *("1234567", "3.14", "2026", "café", "naïve", "Ångström", "東京", "日本語のテキスト", "한국어", "привет", "🙂"),
    *(" ", " ", " ", "  ", "     ", "\n", "\n\n", " \n ", "\t"),
    *("it's", "WE'LL", "the", "river", ",", "...", "(x)", "\\n"),
]
WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|%s| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
SHAPE = {"hidden_size": 64, "intermediate_size": 160, "vocab_size": 310, "initializer_range": 0.04, "sparse": False}
LLAMA3 = {"rope_type": "llama3", "rope_theta": 1e4, "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}


def mixed_text(pieces, seed=0):
    return "A" + "".join(random.Random(seed).choices(PIECES, k=pieces)) + "."


def llama(program, *arguments):
    if not shutil.which(program):
        unavailable(f"needs {program} on the PATH: micromamba install -c conda-forge 'llama.cpp=*=cpu*'")
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr[-2000:]
    return done


def their_ids(path, text):
    (prompt := path.with_suffix(".txt")).write_text(text, encoding="utf-8")
    return json.loads(llama("llama-tokenize", "-m", path, "-f", prompt, "--ids", "--no-escape").stdout)


def their_logits(path, text):
    """The prompt's ids, and the logits after its last."""
    exact = ["-ctk", "f32", "-ctv", "f32", "-fa", "off", "-t", "1"]
    llama("llama-debug", "-m", path, "-p", text, "--save-logits", "--logits-output-dir", path.parent, *exact)
    ids = np.fromfile(path.with_name(f"llamacpp-{path.stem}-tokens.bin"), np.int32)
    return ids.tolist(), torch.from_numpy(np.fromfile(path.with_name(f"llamacpp-{path.stem}.bin"), np.float32))


@torch.no_grad()
def saved(folder, tokenizer=None, **fields):
    stock = stock_model(**SHAPE | fields)
    for name, weight in stock.named_parameters():
        weight += 0.1 * torch.randn_like(weight) if weight.ndim == 1 else 0
        weight *= 3 if name.endswith(("q_proj.weight", "k_proj.weight")) else 1  # so that positions matter
    stock.save_pretrained(folder)
    write_tokenizer(tokenizer or chat_tokenizer(), folder)
    return stock


def exported(source, out, dtype="fp32"):
    main(["export", str(source), str(out), "--dtype", dtype])
    return out


@pytest.mark.parametrize(
    "fields",
    [
        {"tie_word_embeddings": True, "num_key_value_heads": 4},
        {"tie_word_embeddings": False, "num_key_value_heads": 1},
        {"rope_parameters": {"rope_type": "default", "rope_theta": 500.0}, "rms_norm_eps": 1e-3},
        {"rope_parameters": {"rope_type": "linear", "rope_theta": 1e4, "factor": 4.0}},
        {"kind": "mistral", "head_dim": 32, "sliding_window": None},
        {"kind": "qwen2"},
        {"hidden_act": "silu", "rope_parameters": LLAMA3 | {"original_max_position_embeddings": 32}},
        {"hidden_act": "silu", "kind": "qwen2"},
        {"hidden_act": "silu", "kind": "qwen3", "head_dim": 32},
    ],
    ids=str,
)
def test_llama_cpp_computes_transformers_logits(tmp_path, fields):
    stock, text = saved(tmp_path / "model", **fields), documents(3)[0][:150].strip()
    ids = load_tokenizer(tmp_path / "model").encode(text)
    expected = stock(torch.tensor([ids])).logits[0, -1].detach()
    for dtype, tolerance in (("fp32", 2e-3), ("bf16", 3e-2), ("int8", 3e-2)):
        used, logits = their_logits(exported(tmp_path / "model", tmp_path / f"{dtype}.gguf", dtype), text)
        assert used == ids
        torch.testing.assert_close(logits, expected, rtol=0, atol=tolerance)
    for weight in stock.parameters():
        if weight.ndim == 2:
            kind = gguf.GGMLQuantizationType["Q8_0" if weight is stock.lm_head.weight else "Q4_0"]
            weight.data = torch.from_numpy(gguf.dequantize(gguf.quantize(weight.data.numpy(), kind), kind))
    _, logits = their_logits(exported(tmp_path / "model", tmp_path / "int4.gguf", "int4"), text)
    torch.testing.assert_close(logits, stock(torch.tensor([ids])).logits[0, -1].detach(), rtol=0, atol=3e-2)


@pytest.mark.slow
def test_a_trained_run_and_its_checkpoint(tmp_path_factory, tmp_path):
    run, text = trained_run(tmp_path_factory), documents(3)[0][:40].strip()
    ids = AutoTokenizer.from_pretrained(run / "model").encode(text)
    expected = AutoModelForCausalLM.from_pretrained(run / "model")(torch.tensor([ids])).logits[0, -1].detach()
    for source in (run, run / "checkpoints" / "step-20"):
        used, logits = their_logits(exported(source, tmp_path / f"{source.name}.gguf"), text)
        assert used == ids
        torch.testing.assert_close(logits, expected, rtol=0, atol=2e-3)


def byte_level(*cuts, normalizer=None, ignore_merges=False):
    made = Tokenizer(models.BPE(ignore_merges=ignore_merges))
    by_words = any(isinstance(cut, pre_tokenizers.Split) for cut in cuts)
    last = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=not by_words)
    made.pre_tokenizer = pre_tokenizers.Sequence([*cuts, last]) if cuts else last
    made.normalizer, made.decoder = normalizer, decoders.ByteLevel()
    options = {"special_tokens": [EOS], "initial_alphabet": pre_tokenizers.ByteLevel.alphabet(), "show_progress": False}
    made.train_from_iterator([mixed_text(3000, seed=1)], trainers.BpeTrainer(vocab_size=600, **options))
    made.add_tokens(["<think>"])
    return for_transformers(made, {"eos_token": EOS})


def words(digits):
    return pre_tokenizers.Split(Regex(WORDS % digits), "isolated")


def sentence_pieces(folder):
    save_sentencepiece(folder, texts=[*documents(100), *(mixed_text(20, seed).replace("\n", "") for seed in range(9))])
    return load_tokenizer(folder)


TOKENIZERS = {
    "ours": lambda _: byte_level(),
    "with-bos": lambda _: chat_tokenizer(),
    "smollm": lambda _: byte_level(pre_tokenizers.Digits(individual_digits=True)),
    "qwen": lambda _: byte_level(words(r"\p{N}"), normalizer=normalizers.NFC()),
    "llama3": lambda _: byte_level(words(r"\p{N}{1,3}"), ignore_merges=True),
    "sentencepiece": sentence_pieces,
    "smollm2": lambda _: load_tokenizer("HuggingFaceTB/SmolLM2-135M-Instruct"),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "smollm2")) for n in TOKENIZERS])
def test_llama_cpp_gives_transformers_ids(tmp_path, name):
    tokenizer = TOKENIZERS[name](tmp_path / "tokenizer")
    saved(tmp_path / "model", tokenizer, vocab_size=len(tokenizer) + 7)
    text = mixed_text(1500) + f"{tokenizer.eos_token} a <think>b"
    expected = AutoTokenizer.from_pretrained(tmp_path / "model").encode(text)
    assert their_ids(exported(tmp_path / "model", tmp_path / "model.gguf"), text) == expected


def test_stop_ids_and_the_chat_template_arrive(tmp_path):
    saved(tmp_path / "model")
    (tmp_path / "model" / "generation_config.json").write_text(json.dumps({"eos_token_id": [302, 0, 17]}))
    path = exported(tmp_path / "model", tmp_path / "model.gguf")
    assert gguf.GGUFReader(path).fields["tokenizer.chat_template"].contents() == TEMPLATE
    said = llama("llama-tokenize", "-m", path, "-p", "a").stderr
    assert {int(line.split("=")[1].split()[0]) for line in said.splitlines() if "EOG token " in line} == {0, 17, 302}


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"gated": False}, "non-gated"),
        ({"kind": "qwen3"}, "QK-norm"),
        ({"kind": "mistral", "sliding_window": 8}, "sliding window"),
        ({"rope_parameters": LLAMA3 | {"original_max_position_embeddings": 32}}, "llama3"),
        ({"hidden_act": "gelu"}, "gelu"),
        ({"attention_bias": True}, "biases"),
        ({"intermediate_size": 100}, "blocks of 32"),
        ({"vocab_size": 300}, "303 ids"),
        ({"eos_token_id": [1, 2, 3]}, "4 stop ids"),
        (
            {"tokenizer": lambda: byte_level(normalizer=normalizers.Lowercase()), "vocab_size": 601},
            "pre-tokenization differs",
        ),
        ({"tokenizer": lambda: byte_level(words(r"\p{N}+")), "vocab_size": 601}, "pre-tokenization differs"),
    ],
)
def test_what_gguf_cannot_express_is_refused_and_leaves_nothing(tmp_path, capsys, fields, reason):
    saved(tmp_path / "model", **{key: value() if callable(value) else value for key, value in fields.items()})
    assert reason in last_words(capsys, "export", str(tmp_path / "model"), str(tmp_path / "a.gguf"), "--dtype=int8")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_the_export_names_what_other_readers_take_differently(tmp_path, caplog):
    saved(tmp_path / "qwen", kind="qwen2")
    exported(tmp_path / "qwen", tmp_path / "qwen.gguf")
    assert "Ollama" in caplog.text
    save_sentencepiece(tmp_path / "pieces")
    tokenizer = open_tokenizer(str(tmp_path / "pieces"))
    tokenizer.add_tokens(["lighthouse"])
    saved(tmp_path / "words", tokenizer, vocab_size=340)
    exported(tmp_path / "words", tmp_path / "words.gguf")
    assert "added token such as 'lighthouse'" in caplog.text


@pytest.mark.slow
def test_llama_server_answers_a_chat_as_transformers_does(tmp_path):
    llama("llama-server", "--version")
    stock = saved(tmp_path / "model", tokenizer := chat_tokenizer(DEFAULT_TEMPLATE))
    with torch.no_grad():  # only plain letters, as the server insists on valid UTF-8
        stock.lm_head.weight[
            [i for token, i in tokenizer.get_vocab().items() if not token.isascii()] + [0, *range(300, 310)]
        ] = 0
    stock.save_pretrained(tmp_path / "model")
    path, port, chat = (
        exported(tmp_path / "model", tmp_path / "a.gguf"),
        free_port(),
        [{"role": "user", "content": "abc de"}],
    )
    ids = torch.tensor(
        [tokenizer.encode(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True))]
    )
    expected = tokenizer.decode(stock.generate(ids, max_new_tokens=4, do_sample=False)[0, ids.shape[1] :])
    request = {"messages": chat, "temperature": 0, "max_tokens": 4}
    with subprocess.Popen(
        ["llama-server", "-m", path, "--jinja", "--port", str(port), "-c", "256"], stderr=subprocess.DEVNULL
    ) as server:
        try:
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client:
                for _ in range(600):
                    with contextlib.suppress(httpx.ConnectError):
                        if server.poll() is not None or client.get("/health").is_success:
                            break
                    time.sleep(0.1)
                answer = client.post("/v1/chat/completions", json=request).json()
        finally:
            server.kill()
    assert answer["usage"]["prompt_tokens"] == ids.shape[1]
    assert answer["choices"][0]["message"]["content"] == expected
