"""A model is scored and sampled as it was trained, whatever its folder stores beside the weights."""

import math

import pytest
import torch
from tokenizers import processors
from transformers import GenerationConfig

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.evaluation.config import EvalConfig, EvalError
from sparse_llm.evaluation.harness import evaluate_folder
from sparse_llm.loading import decoder_of
from sparse_llm.model.config import ModelError
from sparse_llm.storage.huggingface import write_tokenizer
from tests.evaluation.test_harness import CPU, offline, own_task  # noqa: F401
from tests.models import chat_tokenizer, edit_config, last_words, stock_model
from tests.training.runs import documents

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("offline")]
TOKENIZER, PROMPTS = chat_tokenizer(), documents(4)


@pytest.fixture
def stock(tmp_path):
    """Its tokenizer appends EOS, and it stores a length and a penalty."""
    model = stock_model(vocab_size=303, sparse=False, eos_token_id=0, initializer_range=0.2, tie_word_embeddings=True)
    model.save_pretrained(tmp_path / "model")
    GenerationConfig(eos_token_id=0, max_new_tokens=48, repetition_penalty=5.0).save_pretrained(tmp_path / "model")
    tokenizer, special = chat_tokenizer(), [("<s>", 300), ("<|endoftext|>", 0)]
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        "<s> $A <|endoftext|>", special_tokens=special
    )
    write_tokenizer(tokenizer, tmp_path / "model")
    return model.requires_grad_(False)


def greedy(stock, prompt, count):
    ids = TOKENIZER.encode(prompt)
    for _ in range(count):
        ids.append(int(stock(torch.tensor([ids])).logits[0, -1].argmax()))
        if ids[-1] == 0:
            break
    return TOKENIZER.decode(ids, skip_special_tokens=True).removeprefix(prompt)


def scores(tmp_path, rows, metric, **fields):
    task = own_task(tmp_path, "own", rows, metric_list=[{"metric": metric}], **fields)
    return evaluate_folder(tmp_path / "model", EvalConfig([task]), backend="dense", **CPU)["tasks"]["own"][metric]


def test_a_question_stays_open(stock, tmp_path, caplog):
    total = 0
    for prompt in PROMPTS:
        ids = torch.tensor([TOKENIZER.encode(f"{prompt} abc")])
        log_probs = stock(ids).logits[0, :-1].log_softmax(1).gather(1, ids[0, 1:, None])
        total += log_probs[len(TOKENIZER.encode(prompt)) - 1 :].sum().item()
    perplexity = scores(tmp_path, [{"q": q, "a": " abc"} for q in PROMPTS], "perplexity", output_type="loglikelihood")
    assert (
        -math.log(perplexity) == pytest.approx(total / len(PROMPTS), abs=1e-4) and "appends an end token" in caplog.text
    )


def test_a_task_generates_by_its_own_settings(stock, tmp_path, caplog):
    rows, limits = [{"q": q, "a": greedy(stock, q, 6)} for q in PROMPTS], {"until": ["never"], "max_gen_toks": 6}
    assert scores(tmp_path, rows, "exact_match", output_type="generate_until", generation_kwargs=limits) == 1
    assert "max_new_tokens=48" in caplog.text


def test_an_answer_that_merges_with_its_prompt_is_refused(stock, tmp_path):
    word = next(token for token in sorted(TOKENIZER.get_vocab()) if len(token) == 2 and token.isascii())
    rows = [{"q": word[0], "choices": [word[1], "x"], "a": 1}]
    with pytest.raises(EvalError, match="One token joins the end of a prompt"):
        scores(tmp_path, rows, "acc", output_type="multiple_choice", doc_to_choice="choices", target_delimiter="")


@pytest.mark.parametrize("bos", ["", "<s>"])
def test_greedy_is_greedy_after_one_bos(stock, tmp_path, capsys, bos):
    main(
        [
            "generate",
            str(tmp_path / "model"),
            bos + PROMPTS[0],
            "--temperature=0",
            "--max-new-tokens=20",
            "--dtype=fp32",
        ]
    )
    out, err = capsys.readouterr()
    assert out == f"{bos}{PROMPTS[0]}{greedy(stock, PROMPTS[0], 20)}\n" and "repetition_penalty=5.0" in err


def test_an_added_word_keeps_its_accents():
    tokenizer = chat_tokenizer()
    tokenizer.add_tokens(["größe"])
    assert decoder_of(tokenizer)(tokenizer.encode("é größe 東"), skip_special_tokens=True) == "é größe 東"


def test_a_chat_needs_a_template(stock, tmp_path, capsys):
    (tmp_path / "model/chat_template.jinja").unlink()
    assert "recipe=finetune" in last_words(capsys, "generate", str(tmp_path / "model"), "--chat", "a")


@pytest.mark.parametrize(
    ("kind", "fields"), [("llama", {"is_causal": False}), ("mistral", {"layer_types": ["full_attention"] * 2})]
)
def test_a_field_that_changes_attention_is_refused_by_name(tmp_path, kind, fields):
    stock_model(kind=kind).save_pretrained(tmp_path)
    edit_config(tmp_path, **fields)
    with pytest.raises(ModelError, match=next(iter(fields))):
        sparse_llm.load(tmp_path)
