"""Starting from other people's models: their shapes, their tokens, and their own architecture in the export."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
from functools import partial

import pytest
import sentencepiece
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.loading import load_tokenizer
from sparse_llm.ops import Plan
from sparse_llm.storage.huggingface import stock_name
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.data.corpora import make_corpus, take
from tests.model.test_transformer import relative_error
from tests.models import (
    TEMPLATE,
    assert_near,
    chat_tokenizer,
    edit_config,
    random_tokens,
    save_sentencepiece,
    stock_model,
)
from tests.storage.reading import our_model
from tests.training.runs import (
    DEADLINE,
    TINY,
    assert_identical,
    assert_same_curve,
    documents,
    launch,
    metrics,
    refusal,
    signal_after,
    weights,
    write_documents,
)

FAMILIES = ("llama", "mistral", "qwen2", "qwen3")
LLAMA3 = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 16}
SHAPELESS = [setting for setting in TINY if not setting.startswith(("model.", "sparsity.reinit"))]
FROZEN = ["train.lr=0", "train.steps=2"]


def member(kind, seed=0, **fields):
    """Of a random shape, with no norm or bias at its initial value."""
    rng = random.Random(f"{kind}{seed}")
    kv_heads, group, head = rng.randint(1, 3), rng.randint(1, 3), rng.choice([8, 12, 20])
    scaling = {"rope_type": "llama3", **LLAMA3} if seed % 2 == 0 else {"rope_type": "linear", "factor": 2.0}
    shape = {
        "num_key_value_heads": kv_heads,
        "num_attention_heads": kv_heads * group,
        "hidden_size": kv_heads * group * head if kind in ("llama", "qwen2") else rng.randint(20, 50),
        "head_dim": head,
        "intermediate_size": rng.randint(30, 300),
        "tie_word_embeddings": rng.random() < 0.5,
        "rms_norm_eps": rng.choice([1e-6, 1e-2]),
        "rope_parameters": {"rope_theta": rng.choice([500.0, 1e6]), **(scaling if kind == "llama" else {})},
    }
    model = stock_model(seed=seed, sparse=False, kind=kind, **shape | fields)
    with torch.no_grad():
        for vector in (weight for weight in model.parameters() if weight.ndim == 1):
            vector.uniform_(0.5, 1.5)
    return model


def saved(folder, kind="llama", **fields):
    model = member(kind, **{"vocab_size": 320, "max_position_embeddings": 64} | fields)
    model.generation_config = GenerationConfig(eos_token_id=[0, 302], do_sample=True, temperature=0.6)
    model.save_pretrained(folder)
    chat_tokenizer().save_pretrained(folder)
    return model


@pytest.fixture
def command(tmp_path):
    text = write_documents(tmp_path / "text.jsonl", 300)
    return [*SHAPELESS, f"data.files={text}", f"train.init_from={tmp_path / 'source'}", f"run.dir={tmp_path / 'run'}"]


def loss_of(logits, tokens):
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", FAMILIES)
def test_logits_and_gradients_are_those_of_stock_transformers(tmp_path, kind, seed):
    stock, tokens = member(kind, seed), random_tokens(2, 40, seed=seed)
    stock.save_pretrained(tmp_path)
    expected = stock.double()(tokens).logits
    loss_of(expected, tokens).backward()
    for plan in (Plan(), Plan("cpu", 257, stock.config.intermediate_size)):
        ours = our_model(tmp_path)
        assert sum(weight.numel() for weight in ours.parameters()) == ours.config.parameters
        logits = ours(tokens, plans=[plan] * 2)[0]
        loss_of(logits, tokens).backward()
        assert relative_error(logits, expected) < 1e-5
        for name, weight in ours.named_parameters():
            gradient = weight.grad.T if name.endswith("mlp.down") else weight.grad
            assert relative_error(gradient, stock.get_parameter(stock_name(name)).grad) < 1e-4, name
    loaded = sparse_llm.load(tmp_path, "cpu", dtype=torch.float32)
    assert len(sparse_mlps(loaded)) == 2
    assert relative_error(loaded(tokens).logits, expected) < 1e-5


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_config_as_transformers_4_spells_it(tmp_path, kind):
    stock, tokens = member(kind), random_tokens(2, 40)
    stock.save_pretrained(tmp_path)
    fields = json.loads((tmp_path / "config.json").read_text())
    rope = fields.pop("rope_parameters")
    fields.pop("layer_types", None)
    fields |= {"torch_dtype": fields.pop("dtype"), "rope_theta": rope.pop("rope_theta")}
    fields["rope_scaling"] = rope if kind == "llama" else None
    if kind == "qwen2":  # a window that is switched off, as in the published ones
        fields |= {"sliding_window": 4, "use_sliding_window": False}
    (tmp_path / "config.json").write_text(json.dumps(fields))
    assert_near(our_model(tmp_path)(tokens)[0], stock(tokens).logits)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_by_its_name_alone_a_model_keeps_its_class_logits_and_tokens(tmp_path, command, kind):
    source, run, tokens = saved(tmp_path / "source", kind), tmp_path / "run", random_tokens(2, 40)
    launch(*command, *FROZEN, "train.seq_len=32", "train.validation_tokens=64", "data.validation_documents=60").check()
    for model in (
        AutoModelForCausalLM.from_pretrained(run / "model"),
        sparse_llm.load(run / "checkpoints/step-2", dtype=torch.float32),
    ):
        assert type(model) is type(source)
        assert_near(model(tokens).logits, source(tokens).logits)
        assert (model.generation_config.eos_token_id, model.generation_config.temperature) == ([0, 302], 0.6)
        assert model.config.max_position_embeddings == 64
    text = "abc  12345 Héllo"
    for tokenizer in (AutoTokenizer.from_pretrained(run / "model"), load_tokenizer(run)):
        assert tokenizer(text).input_ids == chat_tokenizer()(text).input_ids
        assert (tokenizer.pad_token, tokenizer.chat_template) == ("<pad>", TEMPLATE)
    main(["evaluate", f"checkpoint={run}", "eval.tasks=[heldout]", "kernels.backend=cpu"])
    main(["analyze", str(run)])
    assert json.loads((run / "eval.json").read_text())["nonzeros"] > 0
    assert (run / "analysis.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "optimizer"), [("qwen2", "adamw"), ("qwen3", "muon")])
def test_fsdp_gives_one_ranks_curve(tmp_path, command, kind, optimizer):
    saved(tmp_path / "source", kind)
    command += ["train.steps=6", f"train.optimizer={optimizer}", "train.lr=1e-3"]
    launch(*command).check()
    launch(*command, "parallel=fsdp", f"run.dir={tmp_path / 'two'}", ranks=2).check()
    assert_same_curve(tmp_path / "two", tmp_path / "run")


@pytest.mark.slow
def test_given_settings_win_and_the_run_resumes_without_its_source(tmp_path, command):
    source = saved(tmp_path / "source", hidden_act="silu")
    (tmp_path / "mine/recipe").mkdir(parents=True)
    (tmp_path / "mine/recipe/mine.yaml").write_text(
        "# @package _global_\ndefaults: [quickstart, _self_]\nmodel: {rope_theta: 10000.0}\n"
    )
    command += ["recipe=mine", "model.vocab_size=400", "train.seq_len=96", "train.steps=6"]
    command += ["model.rope_scaling={rope_type:linear,factor:4}"]
    options = ["--config-dir", str(tmp_path / "mine")]
    said = launch(*command, f"run.dir={tmp_path / 'unbroken'}", *options).check().outputs[0]
    assert "relu in place of its silu" in said
    assert launch(*command, *options, prepare=partial(signal_after, 3, signal.SIGTERM)).codes == [143]
    shutil.rmtree(tmp_path / "source")
    launch(*command, *options).check()
    assert_identical(tmp_path / "run", tmp_path / "unbroken")
    config = sparse_llm.load(tmp_path / "run").config
    assert config.rope_parameters == {"rope_type": "linear", "factor": 4, "rope_theta": 10000.0}
    assert (config.vocab_size, config.max_position_embeddings) == (400, 96)
    assert config.hidden_size == source.config.hidden_size


@pytest.mark.parametrize(
    ("fields", "setting", "words"),
    [
        ({"sliding_window": 8}, "train.seq_len=16", "sliding_window of 8 tokens"),
        ({}, "model.layers=3", "cannot take the given model.layers"),
        ({}, "model.vocab_size=310", "cannot take the given model.vocab_size"),
        ({"rope_parameters": {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}}, "train.seed=0", "'dynamic'"),
    ],
)
def test_what_cannot_be_computed_is_refused_by_name(tmp_path, command, capsys, fields, setting, words):
    saved(tmp_path / "source", "mistral")
    edit_config(tmp_path / "source", **fields)
    assert words in refusal(capsys, *command, setting)


def test_sparsify_without_a_source_names_the_key(capsys):
    assert "give train.init_from" in refusal(capsys, "recipe=sparsify")


def test_every_document_starts_with_the_tokenizers_bos(tmp_path):
    chat_tokenizer().save_pretrained(tmp_path / "tokenizer")
    text = write_documents(tmp_path / "text.jsonl", 100)
    corpus = make_corpus(tmp_path / "data", files=str(text), tokenizer=str(tmp_path / "tokenizer"))
    for row in (take(corpus, 1, batch_size=1, seq_len=500)[0].tokens[0], corpus.validation_rows(10, 1)[0]):
        assert row[0] == 300
        assert torch.equal(row[1:] == 300, row[:-1] == corpus.eos_id)


@pytest.mark.slow
def test_evaluation_adds_the_bos_once(tmp_path, command):
    from sparse_llm.evaluation.config import EvalConfig
    from sparse_llm.evaluation.harness import evaluate_model

    saved(tmp_path / "source")
    launch(*command, *FROZEN, "train.seq_len=32", "eval.tasks=[heldout]", "data.validation_documents=60").check()
    model, seen = sparse_llm.load(run := tmp_path / "run"), []
    model.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0].tolist()))
    evaluate_model(model, load_tokenizer(run), EvalConfig(tasks=["heldout"]), heldout=run / "heldout.json")
    assert seen and all(row[0] == 300 and row.count(300) == 1 for row in seen)


@pytest.mark.slow
@pytest.mark.parametrize("adds_bos", [True, False])
def test_a_sentencepiece_model_gives_its_own_ids(tmp_path, adds_bos):
    save_sentencepiece(folder := tmp_path / "tokenizer", adds_bos)
    theirs = sentencepiece.SentencePieceProcessor(str(folder / "tokenizer.model"))
    text = write_documents(tmp_path / "text.jsonl", 100)
    ours = make_corpus(tmp_path / "data", files=str(text), tokenizer=str(folder)).tokenizer
    for probe in (*documents(20, seed=1), "abc  12 é 東"):
        assert ours(probe).input_ids == theirs.encode(probe, add_bos=adds_bos)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_fitting_keeps_the_sources_answers_at_the_target(tmp_path, reference, tiny, ranks):
    launch(*tiny, "model.activation=silu", "kernels.backend=dense", "sparsity.l1=0", f"run.dir={tmp_path}/silu").check()
    command = [*tiny, *FROZEN, "sparsity.reinit=0", f"train.init_from={tmp_path / 'silu'}", "sparsity.target=0.2"]
    launch(*command, f"run.dir={tmp_path / 'swapped'}").check()
    command += ["sparsity.fit_tokens=2048", "sparsity.fit_passes=20"]
    said = launch(*command, "parallel=fsdp", f"run.dir={tmp_path / 'fitted'}", ranks=ranks).check().outputs[0]
    assert "Fitted layer 2/2" in said
    assert metrics(tmp_path / "fitted")[0]["sparsity/active_fraction"] == pytest.approx(0.2, abs=0.03)
    tokens = torch.tensor([load_tokenizer(tmp_path / "silu")(" ".join(documents(40))).input_ids[:256]]).view(16, 16)
    source, swapped, fitted = (
        sparse_llm.load(tmp_path / name, "dense", dtype=torch.float32)(tokens).logits
        for name in ("silu", "swapped", "fitted")
    )
    assert relative_error(fitted, source) < relative_error(swapped, source)
    before, after = weights(tmp_path / "silu"), weights(tmp_path / "fitted")
    assert all(torch.equal(before[name], after[name]) != (".mlp." in name) for name in before)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_smollm2_instruct_from_an_empty_cache(tmp_path):
    name, cache = "HuggingFaceTB/SmolLM2-135M-Instruct", tmp_path / "cache"
    text = tmp_path / "chats.jsonl"
    turns = [
        [{"role": "user", "content": f"{i} + 1?"}, {"role": "assistant", "content": f"{i + 1}."}] for i in range(60)
    ]
    text.write_text("".join(json.dumps({"messages": chat}) + "\n" for chat in turns))
    settings = "train.steps=2 train.seq_len=16 train.batch_size=1 train.validation_tokens=16 train.warmup_steps=1"
    settings += (
        " model.activation=silu sparsity.l1=0 train.optimizer=adamw train.schedule=cosine train.lr=0 eval.tasks=[]"
    )
    command = [sys.executable, "-m", "sparse_llm", "train", f"train.init_from={name}", *settings.split()]
    command += ["data=local", f"data.files={text}", f"run.dir={tmp_path / 'run'}"]
    done = subprocess.run(command, env=os.environ | {"HF_HUB_CACHE": str(cache)}, capture_output=True, timeout=DEADLINE)
    assert done.returncode == 0, done.stderr.decode()
    export = tmp_path / "run/model"
    model, tokenizer = AutoModelForCausalLM.from_pretrained(export), AutoTokenizer.from_pretrained(export)
    chat = [{"role": "user", "content": "What is the capital of France?"}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
    answer = model.generate(**prompt, max_new_tokens=10, do_sample=False)
    assert "Paris" in tokenizer.decode(answer[0])
    source = AutoModelForCausalLM.from_pretrained(name, cache_dir=cache, dtype=torch.float32)
    with torch.no_grad():
        assert torch.equal(model(answer).logits, source(answer).logits)
    shutil.rmtree(tmp_path)  # 2.5 GB
