"""Brings chats to one form, OpenAI's, from ShareGPT's, Alpaca's, and that of a prompt and its completion."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.columns import CHAT_LISTS, chat_layouts

REASONING_KEYS = ("reasoning_content", "reasoning", "thinking")
_SYSTEM, _CONTEXT, _TOOLS = ("system", "system_prompt"), ("input", "context"), ("tools", "functions")
_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant", "observation": "tool", "function_response": "tool"}
_MESSAGES_IN_JSON = re.compile(r"""\s*\[\s*\{\s*["'](role|from|content|value)["']\s*:""")
_LOOKS_LIKE_MESSAGES = re.compile(r"""^\s*\[\s*(\{|\]\s*$)|["']role["']\s*:""")
_FORM = "each message needs a role and a content that is text"


@dataclass(frozen=True)
class Chat:
    messages: list[dict[str, Any]]
    tools: Any
    place: str


def chat_columns(names: Sequence[str], field: str, wanted: str) -> list[str]:
    """The columns that `row_document` reads."""
    in_layouts = {name for layout in chat_layouts(names, wanted) for name in layout}
    beside = [name for name in names if name.strip().casefold() in (*_SYSTEM, *_CONTEXT, *_TOOLS)]
    return list(dict.fromkeys([field, *sorted(in_layouts), *beside]))


def is_plain_text(value: Any, field: str) -> bool:
    """Whether a row is this text, whatever its other columns hold."""
    return isinstance(value, str) and field.strip().casefold() == "text" and bool(value) and not value.isspace()


def row_document(row: Mapping[str, Any], field: str, wanted: str, place: str) -> Any:
    """A row's text, or else its chat, or else its value in `field` as it is."""
    if is_plain_text(row[field], field):
        return row[field]
    layouts = (layout for layout in chat_layouts(list(row), wanted) if any(row[name] for name in layout))
    layout = next(layouts, (field,))
    if len(layout) == 1 and not _holds_messages(row[layout[0]], layout[0]):
        return row[layout[0]]
    cells = {name.strip().casefold(): value for name, value in row.items() if value and name not in layout}
    if len(layout) == 1:
        listed = _listed(row[layout[0]], place)
    else:
        question, answer = (row[name] or "" for name in layout)
        if isinstance(question, str):
            question = "\n\n".join([question, *(str(cells[name]) for name in _CONTEXT if name in cells)])
        listed = _as_turns(question, "user", place) + _as_turns(answer, "assistant", place)
    messages = [_message(_parsed(message, place), place) for message in listed]
    for name in _SYSTEM:
        if (
            name in cells
            and (system := _message({"role": "system", "content": cells[name]}, place)) not in messages[:1]
        ):
            messages.insert(0, system)
    tools: Any = next((cells[name] for name in _TOOLS if name in cells), [])
    return Chat(messages, _without_nulls(_parsed(tools, place)), place)


def _holds_messages(value: Any, column: str) -> bool:
    """In a column named for chats, malformed JSON counts too, so that it is reported and not trained on as text."""
    is_named = column.strip().casefold() in CHAT_LISTS
    if isinstance(value, str):
        return bool(_LOOKS_LIKE_MESSAGES.search(value) if is_named else _MESSAGES_IN_JSON.match(value))
    return isinstance(value, list) and (is_named or all(isinstance(item, dict) for item in value))


def _as_turns(value: Any, role: str, place: str) -> list[Any]:
    return _listed(value, place) if _holds_messages(value, "") else [{"role": role, "content": value}]


def _listed(value: Any, place: str) -> list[Any]:
    if not isinstance(listed := _parsed(value, place), list):
        raise DataError(f"{place}: the messages are not a list; put them in one.")
    return listed


def _parsed(value: Any, place: str) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise DataError(f"{place}: {value[:40]!r} is neither a message nor JSON; {_FORM}.") from None


def _message(given: Any, place: str) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise DataError(f"{place}: found a list whose items are not messages; {_FORM}.")
    message = _without_nulls(given)
    if "role" not in message and isinstance(speaker := message.pop("from", None), str):
        message["role"] = _SHAREGPT_ROLES.get(speaker, speaker)
    if "content" not in message and "value" in message:
        message["content"] = message.pop("value")
    if message.get("role") == "function_call":
        message |= {"role": "assistant", "function_call": message.pop("content", None)}
    calls = [_parsed(message.pop(key, None) or [], place) for key in ("tool_calls", "function_call")]
    if calls := [_call(call, place) for some in calls for call in (some if isinstance(some, list) else [some])]:
        message["tool_calls"] = calls
    for key in message.keys() & REASONING_KEYS:
        message.setdefault(REASONING_KEYS[0], message[key])
    content = message.get("content", "")
    if isinstance(content, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in content):
        content = "\n".join(str(part.get("text", "")) for part in content)
    has_content = calls or given.keys() & {"content", "value", "tool_calls"}
    if not has_content or not isinstance(content, str) or not isinstance(message.get("role"), str):
        raise DataError(f"{place}: a message with the keys {', '.join(given) or 'of null'} cannot be read; {_FORM}.")
    return message | {"content": content}


def _call(call: Any, place: str) -> dict[str, Any]:
    function = call.get("function", call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise DataError(f"{place}: a tool call has no name; give each a function with a name and arguments.")
    arguments = function.get("arguments") or {}
    with contextlib.suppress(ValueError, RecursionError):  # some tools take a line of code
        arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
    function = function | {"arguments": arguments}
    return {"type": "function"} | (call if "function" in call else function) | {"function": function}


def _without_nulls(value: Any) -> Any:
    """Drops null fields. Arrow gives each message every key that any message has, and templates test for keys."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
