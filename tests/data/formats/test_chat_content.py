"""All that a chat holds is trained on, or the user is told."""

import csv
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import row_document
from sparse_llm.data.formats.chat_template import DEFAULT_TEMPLATE
from sparse_llm.data.formats.chats import render
from sparse_llm.data.formats.documents import read_documents
from tests.models import TEMPLATE, chat_tokenizer

TOKENIZER = chat_tokenizer()
TURNS = [{"role": "user", "content": "Why?\n\nSay."}, {"role": "assistant", "content": "So."}]
SYSTEM = {"role": "system", "content": "Be brief."}
SHAREGPT = [
    {"from": "system", "value": "Be brief."},
    {"from": "human", "value": "Why?\n\nSay."},
    {"from": "gpt", "value": "So."},
]
RENDERED = "<s>system: Be brief.<|end|>user: Why?\n\nSay.<|end|>assistant: So.<|end|>"


def with_template(template):
    TOKENIZER.chat_template = template
    return TOKENIZER


def rendered(row, template, with_spans=False):
    return render(row_document(row, "messages", "text", "a.jsonl, line 1"), with_template(template), with_spans)


def write(path, rows):
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            cells = ([json.dumps(v) if isinstance(v, list) else v for v in row.values()] for row in rows)
            csv.writer(file).writerows([rows[0], *cells])
    else:
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
@pytest.mark.parametrize(
    ("row", "column"),
    [
        ({"messages": TURNS, "system": "Be brief."}, "text"),
        ({"messages": [SYSTEM, *TURNS], "system_prompt": "Be brief."}, "text"),
        ({"id": 1, "conversations": SHAREGPT}, "text"),
        ({"dialogue": [SYSTEM, *TURNS]}, "dialogue"),
        ({"system": "Be brief.", "prompt": "Why?\n\nSay.", "completion": "So."}, "text"),
        ({"prompt": [SYSTEM, TURNS[0]], "completion": TURNS[1:]}, "text"),
        ({"instruction": "Why?", "input": "Say.", "output": "So.", "system": "Be brief."}, "text"),
        (
            {"instruction": "Why?", "input": "Say.", "output": "So.", "system": "Be brief.", "text": "As text."},
            "messages",
        ),
    ],
)
def test_every_layout_gives_the_same_chat(tmp_path, name, row, column):
    assert list(read_documents(write(tmp_path / name, [row]), column, with_template(TEMPLATE))) == [RENDERED]


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
def test_text_and_chats_share_a_table(tmp_path, name):
    rows = [{"text": "Plain.", "messages": None}, {"text": None, "messages": [SYSTEM, *TURNS]}]
    assert list(read_documents(write(tmp_path / name, rows), tokenizer=with_template(TEMPLATE))) == ["Plain.", RENDERED]


def with_calls(arguments):
    calls = "{% for c in m.tool_calls or [] %}CALL {{ c.function.name }} " + arguments + "{% endfor %}"
    return "{% for m in messages %}{{ m.role }}: {{ m.content }}" + calls + "<|end|>{% endfor %}"


FUNCTION = {"name": "tides", "arguments": {"port": "north", "days": 2}}


@pytest.mark.parametrize(
    "shown", ["{{ c.function.arguments | tojson }}", "{{ c.function.arguments }}", "{{ '' + c.function.arguments }}"]
)
@pytest.mark.parametrize(
    "message",
    [
        {"role": "assistant", "content": None, "tool_calls": [{"type": "function", "function": FUNCTION}]},
        {
            "role": "assistant",
            "tool_calls": [{"function": FUNCTION | {"arguments": json.dumps(FUNCTION["arguments"])}}],
        },
        {"role": "assistant", "content": "", "function_call": FUNCTION},
        {"from": "function_call", "value": json.dumps(FUNCTION)},
    ],
)
def test_a_calls_arguments_are_encoded_once(shown, message):
    assert (
        rendered({"messages": [message]}, with_calls(shown))
        == 'assistant: CALL tides {"port": "north", "days": 2}<|end|>'
    )


@pytest.mark.parametrize(
    ("template", "arguments"), [(TEMPLATE, {}), (with_calls(""), {"a": "b"}), (with_calls(""), {"days": 2})]
)
def test_a_call_that_the_template_leaves_out_is_refused(template, arguments):
    message = {"role": "assistant", "tool_calls": [{"function": {"name": "tides", "arguments": arguments}}]}
    with pytest.raises(DataError, match="line 1: the chat template leaves out the tool calls"):
        rendered({"messages": [message]}, template)


def test_reasoning_that_the_template_leaves_out_is_counted(tmp_path, caplog):
    rows = [{"messages": [TURNS[0], {"role": "assistant", "content": "<think>\nHm.\n</think>\n\nSo."}]}] * 3
    tokenizer = with_template(TEMPLATE.replace("m.content", "m.content.split('</think>')[-1]"))
    list(read_documents(write(tmp_path / "a.jsonl", rows), tokenizer=tokenizer))
    assert "leaves out the reasoning in 3 chats" in caplog.text


CONTENTS = [
    *("{{ m.content }}", "{{ m.content | trim }}", "{{ m.content | tojson }}", "{{ m.content.split('</think>')[-1] }}"),
    *("{{ m.content if loop.last else m.content.split('</think>')[-1] }}", "{{ m.content[:25] }}"),
    *(
        "{{ m.content if m.role != 'system' }}",
        "{{ m.content if m.role != 'tool' }}",
        "{{ m.content.split('\\n')[0] }}",
    ),
]
EXTRAS = [
    *("{{ m.reasoning_content }}", "{{ m.name }}"),
    "{% for c in m.tool_calls or [] %}{{ c.function.name }}{% endfor %}",
    "{% for c in m.tool_calls or [] %}{{ c.function | tojson }}{% endfor %}",
]


def random_row(rng):
    """A chat, and the distinct words that it holds."""
    words = []

    def text():
        words.extend(new := [f"w{len(words) + i}x" for i in range(rng.randint(1, 4))])
        return rng.choice(["", " "]) + "".join(word + rng.choice([" ", "\n", ' "é" ']) for word in new)

    def answer():
        extras = {
            "reasoning_content": text,
            "name": text,
            "tool_calls": lambda: [{"function": {"name": text(), "arguments": json.dumps({"a": text()})}}],
        }
        thought = f"<think>{text()}</think>" if rng.random() < 0.2 else ""
        return {"role": "assistant", "content": thought + text()} | {
            k: v() for k, v in extras.items() if rng.random() < 0.15
        }

    asked = ({"role": rng.choice(["user"] * 4 + ["tool"]), "content": text()} for _ in range(rng.randint(1, 3)))
    row = {"messages": [message for question in asked for message in (question, answer())]}
    beside = {"system": text, "tools": lambda: [{"function": {"name": text(), "description": text()}}]}
    return row | {key: make() for key, make in beside.items() if rng.random() < 0.3}, words


def test_a_loss_is_reported_exactly_when_there_is_one():
    rng, outcomes = random.Random(0), set()
    for _ in range(40):
        parts = "".join([*rng.sample(EXTRAS, rng.randint(0, 4)), rng.choice(CONTENTS)])
        template = (
            rng.choice(["", "{{ tools | tojson }}"])
            + "{% for m in messages %}{{ m.role }}: "
            + parts
            + "<|end|>{% endfor %}"
        )
        for row, words in (random_row(rng) for _ in range(15)):
            chat = row_document(row, "messages", "text", "here")
            text = with_template(template).apply_chat_template(chat.messages, tools=chat.tools or None, tokenize=False)
            try:
                outcome = "warned" if rendered(row, template).lost else "whole"
            except DataError:
                outcome = "refused"
            if not all(word in text for word in words):
                assert outcome != "whole", (template, row)
            elif "[:25]" not in template and "[0]" not in template:  # those may cut only punctuation
                assert outcome == "whole", (template, row)
            outcomes.add(outcome)
    assert outcomes == {"whole", "warned", "refused"}


def test_the_default_template_keeps_everything_and_finds_the_answers():
    rng = random.Random(1)
    for row, words in (random_row(rng) for _ in range(100)):
        text = rendered(row, DEFAULT_TEMPLATE, with_spans=True)
        assert not text.lost and all(word in text for word in words)
        turns = [turn + "<|endoftext|>" for turn in text.split("<|endoftext|>") if turn.startswith("assistant")]
        for turn, start, end in zip(turns, text.spans[::2], text.spans[1::2], strict=True):
            assert text[start:end] == turn.removeprefix("assistant:\n") or turn.startswith("assistant ")


def test_an_answer_of_weight_0_is_not_counted():
    text = rendered({"messages": [TURNS[0], TURNS[1] | {"weight": 0}, *TURNS]}, TEMPLATE, with_spans=True)
    assert text.spans == [len(text) - len("So.<|end|>"), len(text)]


def test_a_long_chat_is_rendered_twice_however_many_messages_it_has(monkeypatch):
    calls, apply = [], TOKENIZER.apply_chat_template
    monkeypatch.setattr(TOKENIZER, "apply_chat_template", lambda *a, **k: calls.append(1) or apply(*a, **k))
    assert rendered({"messages": TURNS * 5000}, TEMPLATE).count("So.") == 5000 and len(calls) == 2


@pytest.mark.parametrize(
    ("answer", "text"),
    [
        *((text, text) for text in ('[{"value": 3}]', '[{"role": "nurse", "content": "nights"}]')),
        *((value, json.dumps(value)) for value in (0, 4.5, False, {"due": None}, [{"value": 3}], [1, 2])),
    ],
)
def test_an_answer_is_trained_on_as_it_was_written(answer, text):
    chat = row_document({"prompt": 0, "completion": answer, "input": float("nan")}, "prompt", "text", "here")
    assert render(chat, with_template(TEMPLATE)) == f"<s>user: 0<|end|>assistant: {text}<|end|>" and not chat.lost


def test_a_null_in_a_call_stays_or_is_reported(tmp_path, caplog):
    call = {"function": {"name": "f", "arguments": {"id": 7, "due": None}}}
    rows, tokenizer = [{"messages": [{"role": "assistant", "tool_calls": [call]}]}], with_template(DEFAULT_TEMPLATE)
    assert '"due": null' in next(read_documents(write(tmp_path / "a.jsonl", rows), tokenizer=tokenizer))
    assert list(read_documents(write(tmp_path / "a.parquet", rows), tokenizer=tokenizer))
    assert "leaves out the nulls of tools and calls" in caplog.text


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
def test_one_warning_names_all_that_is_left_out(tmp_path, caplog, name):
    turns = [TURNS[0] | {"score": None}, {"role": "bing", "content": "So.", "score": 3}, TURNS[1] | {"content": None}]
    rows = [{"messages": turns, "history": "Hi", "train": False, "blank": ""}] * 2
    assert list(read_documents(write(tmp_path / name, rows), tokenizer=with_template(TEMPLATE), loss_on="assistant"))
    (warning,) = caplog.messages
    for part in ("column 'history'", "column 'train'", "field 'score'", "role 'bing'"):
        assert f"{part} in 2 chats" in warning
    assert "a null message of 'assistant'" in warning and "blank" not in warning


@pytest.mark.parametrize(
    ("flag", "with_spans", "answers", "is_reported"),
    [
        ({"train": False}, True, 0, False),
        ({"train": True}, True, 1, False),
        ({"weight": 0.5}, True, 1, True),
        ({"train": False}, False, 0, True),
        ({"weight": 1}, False, 0, False),
    ],
)
def test_a_flag_is_obeyed_or_reported(flag, with_spans, answers, is_reported):
    text = rendered({"messages": [TURNS[0], TURNS[1] | flag]}, TEMPLATE, with_spans)
    assert (len(text.spans or ()) // 2, bool(text.lost)) == (answers, is_reported)
