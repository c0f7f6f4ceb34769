"""Fine-tuning on chats, against stock transformers."""

import json
import math
import re
import shutil
import signal
from functools import partial
from itertools import pairwise

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.flags import ID_BITS
from sparse_llm.storage.huggingface import write_tokenizer
from tests.data.corpora import take
from tests.models import TEMPLATE, chat_tokenizer, stock_model, trained_run
from tests.training.runs import TINY, assert_identical, documents, launch, metrics, refusal, signal_after, weights

pytestmark = pytest.mark.slow
SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"
FROZEN = ("recipe=finetune", "train.lr=0", "train.dtype=fp32", "kernels.backend=dense", "sparsity.l1=0", "data.lanes=1")


def write_chats(path, chats):
    roles = ("user", "assistant") * 9
    rows = ({"messages": [{"role": r, "content": c} for r, c in zip(roles, chat, strict=False)]} for chat in chats)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return f"data.files={path}"


def short_chats(path):
    said = iter(documents(400))
    return write_chats(path, ([next(said)[:12].strip() for _ in range(4)] for _ in range(100)))


def first_rows(command, run):
    config = sparse_llm.load_config(*command, f"run.dir={run}")
    stored = json.loads((run / "data/corpus.json").read_text())["parts"][0]["settings"]["tokenizer"]
    object.__setattr__(config.data, "tokenizer", stored)
    corpus = open_corpus(config.data, run / "data")
    return take(corpus, 1, batch_size=config.train.batch_size, seq_len=config.train.seq_len)[0].tokens & ID_BITS


def answers_as_labels(rows, header, end):
    """One lane's rows are consecutive. Labels run from after `header` up to and with `end`."""
    stream, labels, is_answer = [*rows[:, :-1].flatten().tolist(), int(rows[-1, -1])], [], False
    for at, token in enumerate(stream):
        is_answer = is_answer or stream[max(0, at - len(header)) : at] == header
        labels.append(token if is_answer else -100)
        is_answer = is_answer and token != end
    return torch.tensor(labels).unfold(0, rows.shape[1], rows.shape[1] - 1)


@pytest.mark.parametrize(
    ("ranks", "setting"),
    [pytest.param(1, "train.micro_batch_size=1", marks=pytest.mark.exhaustive), (2, "parallel=fsdp")],
)
def test_the_masked_loss_is_stock_transformers_on_any_layout(tmp_path, ranks, setting):
    questions = [f"Is {n} odd? " + "Think about it with care. " * 7 for n in range(40)]
    files = write_chats(
        tmp_path / "a.jsonl",
        [(q, f"{n} is\n{('even', 'odd')[n % 2]}.", "Sure?", "Yes!") for n, q in enumerate(questions)],
    )
    command = (*FROZEN, files, f"train.init_from={SMOL}", "train.seq_len=64", "train.batch_size=2")
    command += ("train.mask_documents=false", "train.validation_tokens=128", "train.clip_norm=1e9")
    run, kill = tmp_path / "run", partial(signal_after, 1, signal.SIGKILL)  # before it saves half a gigabyte
    ended = launch(*command, setting, f"run.dir={run}", ranks=ranks, prepare=kill)
    assert ended.codes[0] == -signal.SIGKILL, ended.outputs
    rows, tokenizer = first_rows(command, run), AutoTokenizer.from_pretrained(SMOL)
    labels = answers_as_labels(rows, tokenizer.encode("<|im_start|>assistant\n"), tokenizer.eos_token_id)
    counted = (labels[:, 1:] != -100).sum(1).tolist()
    assert counted[0] == 0 < counted[1]  # so rank 0 of two has no counted token
    stock = AutoModelForCausalLM.from_pretrained(SMOL, dtype=torch.float32)
    stock.model.embed_tokens.padding_idx = None  # or its EOS, which also pads, would get no gradient
    (loss := stock(rows, labels=labels).loss).backward()
    norm = torch.nn.utils.get_total_norm([weight.grad.double() for weight in stock.parameters()])
    row = metrics(run)[0]
    assert row["data/counted_tokens"] == sum(counted)
    assert (row["loss/ce"], row["optimizer/grad_norm"]) == pytest.approx((loss.item(), norm.item()), rel=1e-4)


def saved(folder, template=TEMPLATE, **fields):
    model = stock_model(
        **{"vocab_size": 303, "eos_token_id": 0, "sparse": False, "max_position_embeddings": 64} | fields
    )
    model.save_pretrained(folder)
    write_tokenizer(chat_tokenizer(template), folder)
    return model


@pytest.mark.parametrize("as_text", [False, True], ids=["messages", "rendered"])
def test_a_document_mask_ends_with_the_chat_and_not_with_a_turn(tmp_path, as_text):
    template = "{% for m in messages %}{{ m.role[0] }}: {{ m.content }}<|endoftext|>{% endfor %}"
    stock, files = saved(tmp_path / "source", template), short_chats(path := tmp_path / "a.jsonl")
    if as_text:
        chats = [json.loads(line)["messages"] for line in path.read_text().splitlines()]
        texts = chat_tokenizer(template).apply_chat_template(chats, tokenize=False)
        path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    command = (
        *FROZEN,
        files,
        f"train.init_from={tmp_path / 'source'}",
        "data.loss_on=all",
        "train.batch_size=1",
        "train.steps=1",
    )
    launch(*command, f"run.dir={tmp_path / 'run'}").check()
    (row,) = first_rows(command, tmp_path / "run")
    starts = [*(row[:-1] == 300).nonzero()[:, 0].tolist(), len(row) - 1]  # each chat has a BOS
    assert len(starts) > 2
    parts = [row[None, start : end + 1] for start, end in pairwise(starts)]
    total = sum(stock(part, labels=part).loss.item() * (part.numel() - 1) for part in parts)
    assert metrics(tmp_path / "run")[0]["loss/ce"] == pytest.approx(total / (len(row) - 1), abs=1e-5)


def test_a_base_model_learns_its_untrained_turn_token_and_stops_there(tmp_path):
    model = saved(tmp_path / "source", num_hidden_layers=16, intermediate_size=32, hidden_act="silu")
    model.model.embed_tokens.weight.data[302] = 0
    model.save_pretrained(tmp_path / "source")
    command = (
        "recipe=finetune",
        short_chats(tmp_path / "a.jsonl"),
        f"train.init_from={tmp_path / 'source'}",
        "train.steps=2",
    )
    sizes = ("train.seq_len=4", "train.batch_size=128", "train.micro_batch_size=128", "train.validation_tokens=256")
    said = launch(*command, *sizes, "data.loss_on=all", f"run.dir={tmp_path / 'run'}").check().outputs[0]
    assert "1 tokens have untrained embeddings" in said and "Learning rate 2e-05 with adamw; L1 coefficient 0" in said
    assert all(row["optimizer/grad_norm"] < 1e4 for row in metrics(tmp_path / "run"))
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "run/model").generation_config.eos_token_id == [0, 302]


@pytest.mark.parametrize(("old", "is_allowed"), [("<|end|>", True), ("<|endoftext|>", False)])
def test_a_spare_token_may_be_renamed(tmp_path, capsys, old, is_allowed):
    source = saved(tmp_path / "source", None)
    write_tokenizer(chat_tokenizer(None), renamed := tmp_path / "renamed")
    for path in renamed.iterdir():
        path.write_text(path.read_text(encoding="utf-8").replace(old, "<think>"), encoding="utf-8")
    command = (*FROZEN, short_chats(tmp_path / "a.jsonl"), f"train.init_from={tmp_path / 'source'}", "train.steps=1")
    command += (f"data.tokenizer={renamed}", f"run.dir={tmp_path / 'run'}")
    if not is_allowed:
        assert "another vocabulary" in refusal(capsys, *command)
        return
    launch(*command).check()
    assert AutoTokenizer.from_pretrained(tmp_path / "run/model").encode("<think>") == [300, 302]
    assert weights(tmp_path / "run")["model.embed_tokens.weight"].equal(source.model.embed_tokens.weight)


def test_our_own_model_keeps_its_sparsity_and_answers_in_the_terminal(tmp_path_factory, tmp_path, capsys, monkeypatch):
    source = trained_run(tmp_path_factory, "train.steps=150", "sparsity.l1=1e-4")
    files = write_chats(tmp_path / "a.jsonl", [(text[:8], text.split()[-1]) for text in documents(400)])
    command = (
        "recipe=finetune",
        f"train.init_from={source}",
        files,
        "train.steps=120",
        "train.dtype=fp32",
        "checkpoint.every=60",
    )
    said = launch(*command, "train.lr=3e-3", f"run.dir={tmp_path / 'run'}").check().outputs[0]
    before, after = (metrics(run)[-1]["sparsity/active_fraction"] for run in (source, tmp_path / "run"))
    assert "gets the default one" in said and "L1 coefficient 0.0001, steered to" in said
    assert after == pytest.approx(before, rel=0.2)
    assert sparse_llm.load_config(*command).train.lr == pytest.approx(1e-3)
    again = shutil.copytree(tmp_path / "run", tmp_path / "again", ignore=shutil.ignore_patterns("model", "step-120"))
    launch(*command, "train.lr=3e-3", f"run.dir={again}").check()
    assert_identical(again, tmp_path / "run")

    chat = ["generate", str(tmp_path / "run"), "--chat", "--temperature=0"]
    capsys.readouterr()
    main([*chat, "bad"])
    assert re.fullmatch(r"[a-h]{2,5}\n", capsys.readouterr().out)  # one word, and then it stops
    (tmp_path / "typed").write_text("bad\n\ncab\n")
    with (tmp_path / "typed").open() as typed:
        monkeypatch.setattr("sys.stdin", typed)
        main(chat)
    out, err = capsys.readouterr()
    assert re.fullmatch(r"([a-h]{2,5}\n){2}", out) and "oldest turn is forgotten" in err


def test_what_cannot_be_fine_tuned_is_refused(tiny, tmp_path, capsys):
    assert "name it with train.init_from" in refusal(capsys, "recipe=finetune", tiny[-1], f"run.dir={tmp_path / 'a'}")
    assert "the data has none" in refusal(capsys, *tiny, "data.loss_on=assistant", f"run.dir={tmp_path / 'b'}")


def test_a_step_without_an_answer_is_finite(tmp_path):
    files = write_chats(tmp_path / "a.jsonl", [(" ".join(documents(4, seed)), "abc") for seed in range(40)])
    command = (*TINY, files, "data.loss_on=assistant", "train.batch_size=1", "train.validation_tokens=4096")
    launch(*command, f"run.dir={tmp_path / 'run'}").check()
    rows = metrics(tmp_path / "run")
    assert {row["data/counted_tokens"] > 0 for row in rows} == {False, True}
    assert rows[-1]["optimizer/skipped_steps"] == 0 and math.isfinite(rows[-1]["val/ce"])
