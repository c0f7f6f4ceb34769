"""Renders a chat with the tokenizer's template, and finds out what of it arrived, and where.

The chat is rendered a second time with each of its strings between two numbered marks. One pass over that text then
shows which strings are missing or cut, and where the assistant's turns lie.
"""

import re
from collections.abc import Iterable
from itertools import count, groupby
from typing import Any, NamedTuple, Self

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import REASONING_KEYS, Chat
from sparse_llm.data.formats.chat_template import assistant_turn, with_arguments_as_wanted
from sparse_llm.data.formats.decoding import too_long
from sparse_llm.errors import one_line

_TAGS = re.compile(r"(</?(?:think|tool_response)>)")  # templates split at these, so no mark may span one
_NOT_CONTENT = ("role", "type", "id", "tool_call_id")
_FLAGS = ("weight", "train")  # 0 or false keeps an answer out of the loss
_ROLES = ("system", "developer", "user", "assistant", "tool")
_REASONING, _CALLS = "the reasoning", "the tool calls"


class ChatText(str):
    """A rendered chat, which is never cut into sections."""

    spans: list[int] | None  # the start and end of each answer, if the loss is on those alone
    lost: list[str]  # the parts of its row that are left out

    def __new__(cls, text: str, spans: list[int] | None = None, lost: Iterable[str] = ()) -> Self:
        made = super().__new__(cls, text)
        made.spans, made.lost = spans, sorted(lost)
        return made


class _Piece(NamedTuple):
    message: int  # -1 for the list of tools
    what: str
    text: str
    is_essential: bool


def render(chat: Chat, tokenizer: Any, with_spans: bool = False) -> str:
    if not any(message["content"].strip() or "tool_calls" in message for message in chat.messages):
        return ""
    if tokenizer is None or not tokenizer.chat_template:
        raise DataError(
            f"{chat.place} is a chat, and the tokenizer has no chat template; set data.tokenizer to a chat model's, "
            "or to a folder with your own chat_template.jinja."
        )
    text = _apply(tokenizer, chat.messages, chat.tools, chat.place)
    if len(text) > MAX_DOCUMENT_CHARS:
        raise too_long(chat.place, "split the chat")
    marks = _Marks(next(stem for n in count() if (stem := f"QZ{n}ZQ") not in text))
    messages = [marks.message(index, message) for index, message in enumerate(chat.messages)]
    unmarked, places = marks.find(_apply(tokenizer, messages, marks.tools(chat.tools), chat.place))
    lost = chat.lost.union(*(_ignored(message, with_spans) for message in chat.messages))
    for number, piece in enumerate(marks.pieces):
        start, end = places.get(number, (0, 0))
        if _letters(unmarked[start:end]) < _letters(piece.text):  # a template may trim or escape it
            if piece.is_essential:
                raise _left_out(piece.what, chat.place)
            lost.add(piece.what)
    turns = _turns([(*span, marks.pieces[number].message) for number, span in places.items()], len(unmarked))
    for index, before, _, _, after in turns:
        for call in chat.messages[index].get("tool_calls", ()) if index >= 0 else ():
            arguments = call["function"]["arguments"]  # those that are numbers have no marks
            keys = filter(str.isidentifier, arguments if isinstance(arguments, dict) else ())
            if any(unmarked.find(key, before, after) < 0 for key in keys):
                raise _left_out(_CALLS, chat.place)
    if with_spans and unmarked != text:
        raise DataError(
            f"{chat.place}: the chat template rewrites its answers, which then cannot be found; use data.loss_on=all"
        )
    return ChatText(text, _answers(text, turns, chat, tokenizer) if with_spans else None, lost)


def _is_answer(message: dict[str, Any]) -> bool:
    return message["role"] == "assistant" and all(message.get(flag) != 0 for flag in _FLAGS)


def _ignored(message: dict[str, Any], with_spans: bool) -> Iterable[str]:
    """What no mark can follow: an unknown role, a flag that the loss does not obey, and any other bare number."""
    if with_spans and message["role"] not in _ROLES:
        yield f"the loss on the role {message['role']!r}"
    for key, value in message.items():
        is_obeyed = key in _FLAGS and value == (_is_answer(message) or not with_spans)
        if isinstance(value, int | float) and not is_obeyed and key not in _NOT_CONTENT:
            yield f"the field {key!r}"


def _apply(tokenizer: Any, messages: list[Any], tools: Any, place: str) -> str:
    messages = with_arguments_as_wanted(messages, tokenizer)
    try:
        text = tokenizer.apply_chat_template(messages, tools=tools or None, tokenize=False)
        text.encode()
    except Exception as error:  # Jinja's, in its sandbox, or whatever the template's own expressions raise
        raise DataError(f"{place}: the chat template fails ({one_line(error)}); repair the row.") from None
    return text


def _left_out(what: str, place: str) -> DataError:
    return DataError(
        f"{place}: the chat template leaves out {what}; remove such rows, or use a template that has a place for it."
    )


def _letters(text: str) -> int:
    return sum(map(len, text.split()))


class _Marks:
    def __init__(self, stem: str) -> None:
        self.pieces: list[_Piece] = []
        self._stem = stem

    def message(self, index: int, message: dict[str, Any]) -> dict[str, Any]:
        parts = _TAGS.split(message["content"])
        thought = max((i for i, part in enumerate(parts) if part == "</think>"), default=0)
        said = f"the message of {message['role']!r}"
        for i in range(0, len(parts), 2):
            parts[i] = self._mark(parts[i], index, _REASONING if i < thought else said, i >= thought)
        marked = message | {"content": "".join(parts)}
        for key in message.keys() - {"content", "tool_calls", *_NOT_CONTENT, *REASONING_KEYS}:
            marked[key] = self._mark(message[key], index, f"the field {key!r}")
        if keys := message.keys() & REASONING_KEYS:
            marked |= dict.fromkeys(keys, self._mark(message[REASONING_KEYS[0]], index, _REASONING))
        if "tool_calls" in message:
            marked["tool_calls"] = [self._call(call, index) for call in message["tool_calls"]]
        return marked

    def tools(self, value: Any) -> Any:
        """Marks names and descriptions. Templates branch on the rest, such as the types."""
        if not isinstance(value, dict):
            return list(map(self.tools, value)) if isinstance(value, list) else value
        return {
            key: self._mark(item, -1, "the tools")
            if key in ("name", "description") and isinstance(item, str)
            else self.tools(item)
            for key, item in value.items()
        }

    def find(self, marked: str) -> tuple[str, dict[int, tuple[int, int]]]:
        """The text without marks, and where each piece is in it."""
        parts = re.split(f"{self._stem}([0-9]+)([AB])", marked)
        starts, places, at = {}, {}, 0
        for before, number, side in zip(parts[::3], map(int, parts[1::3]), parts[2::3], strict=False):
            at += len(before)
            if side == "A":
                starts[number] = at
            elif number in starts:
                places[number] = (starts[number], at)
        return "".join(parts[::3]), places

    def _call(self, call: dict[str, Any], index: int) -> dict[str, Any]:
        own = {key: self._mark(call["function"][key], index, _CALLS, True) for key in ("name", "arguments")}
        return call | {key: own[key] for key in own if key in call} | {"function": call["function"] | own}

    def _mark(self, value: Any, message: int, what: str, is_essential: bool = False) -> Any:
        if isinstance(value, dict):
            return {key: self._mark(item, message, what, is_essential) for key, item in value.items()}
        if isinstance(value, list):
            return [self._mark(item, message, what, is_essential) for item in value]
        if not isinstance(value, str) or not (body := value.strip()):
            return value
        mark = f"{self._stem}{len(self.pieces)}"
        self.pieces.append(_Piece(message, what, body, is_essential))
        return value.replace(body, f"{mark}A{body}{mark}B", 1)


def _turns(places: list[tuple[int, int, int]], length: int) -> list[tuple[int, int, int, int, int]]:
    """Each message's index, then where the one before ends, where its strings begin and end, and the next begins."""
    runs = [(index, list(run)) for index, run in groupby(sorted(places), key=lambda place: place[2])]
    edges = [0, *(edge for _, run in runs for edge in (run[0][0], run[-1][1])), length]
    return [
        (index, edges[2 * i], edges[2 * i + 1], edges[2 * i + 2], edges[2 * i + 3]) for i, (index, _) in enumerate(runs)
    ]


def _answers(text: str, turns: list[tuple[int, int, int, int, int]], chat: Chat, tokenizer: Any) -> list[int]:
    """What the model writes when it is asked: from after the generation prompt, up to and with the turn's end token."""
    turn, spans = assistant_turn(tokenizer), []
    for index, before, start, end, after in turns:
        if index < 0 or not _is_answer(chat.messages[index]):
            continue
        opened = (at + len(header) for header in turn.headers if (at := text.rfind(header, before, start)) >= 0)
        closed = (at + len(token) for token in turn.ends if (at := text.find(token, end, after)) >= 0)
        # Without an end token, the last answer ends with the EOS that follows the text.
        spans += [next(opened, start), min(closed, default=len(text) + 1 if after == len(text) else end)]
    return spans
