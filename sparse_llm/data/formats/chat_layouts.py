"""Brings chats to one form, OpenAI's, from ShareGPT's, Alpaca's, and that of a prompt and its completion."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.columns import CHAT_LISTS, chat_layouts
from sparse_llm.data.sources.declared import as_list

REASONING_KEYS = ("reasoning_content", "reasoning", "thinking")
_SYSTEM, _CONTEXT, _TOOLS = ("system", "system_prompt"), ("input", "context"), ("tools", "functions")
_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant", "observation": "tool", "function_response": "tool"}
_MESSAGES_IN_JSON = re.compile(r"""\s*\[\s*\{(?=.*["'](role|from)["']\s*:)\s*["'](role|from|content|value)["']""", re.S)
_LOOKS_LIKE_MESSAGES = re.compile(r"""^\s*\[\s*(\{|\]\s*$)|["']role["']\s*:""")
_FORM = "each message needs a role and a content that is text"


@dataclass
class Chat:
    place: str
    pads_with_nulls: bool  # Arrow gives each object every key that any object of its column has
    messages: list[dict[str, Any]] = field(default_factory=list)
    tools: Any = None
    lost: set[str] = field(default_factory=set)  # the parts of the row that it lacks


def may_be_chat(value: Any, column: str, names: Sequence[str], wanted: str) -> bool:
    """Whether a row with this value in `column` may be more than that text."""
    if not isinstance(value, str):
        return True
    is_text = column.strip().casefold() == "text" and bool(value) and not value.isspace()
    return not is_text and (_holds_messages(value, column) or bool(chat_layouts(names, wanted)))


def row_document(row: Mapping[str, Any], column: str, wanted: str, place: str, pads_with_nulls: bool = False) -> Any:
    """A row's text, or else its chat, or else its value in `column` as it is."""
    if not may_be_chat(row[column], column, list(row), wanted):
        return row[column]
    given = {name: value for name, value in row.items() if not _is_null(value) and value not in ("", [])}
    layout = next((layout for layout in chat_layouts(list(row), wanted) if given.keys() & layout), (column,))
    if len(layout) == 1 and not _holds_messages(row[layout[0]], layout[0]):
        return row[layout[0]]
    chat, rest = Chat(place, pads_with_nulls), [name for name in given if name not in layout]

    def take(kinds: Sequence[str]) -> list[Any]:
        names = [name for kind in kinds for name in rest if name.strip().casefold() == kind]
        rest[:] = [name for name in rest if name not in names]
        return [given[name] for name in names]

    question, *answers = (row[name] for name in layout)
    if is_listed := not answers or _holds_messages(question, ""):
        listed = _listed(question, place)
    else:
        parts = [*[question] * (layout[0] in given), *take(_CONTEXT)]
        listed = [{"role": "user", "content": "\n\n".join(_text(part, place) for part in parts)}]
    for answer in answers:  # after a plain question, a string is the answer itself, whatever it holds
        is_turns = _holds_messages(answer, "") and (is_listed or not isinstance(answer, str))
        listed = listed + (_listed(answer, place) if is_turns else [{"role": "assistant", "content": answer}])
    chat.messages = [_message(_parsed(message, place), chat) for message in listed]
    for text in take(_SYSTEM):
        if (system := _message({"role": "system", "content": text}, chat)) not in chat.messages[:1]:
            chat.messages.insert(0, system)
    chat.tools = [tool for some in take(_TOOLS) for tool in as_list(_parsed(_unpadded(some, chat), place))]
    chat.lost.update(f"the column {name!r}" for name in rest)
    return chat


def _is_null(value: Any) -> bool:
    return value is None or value != value  # pandas writes NaN


def _holds_messages(value: Any, column: str) -> bool:
    """In a column named for chats, malformed JSON counts too, so that it is reported and not trained on as text."""
    is_named = column.strip().casefold() in CHAT_LISTS
    if isinstance(value, str):
        return bool(_LOOKS_LIKE_MESSAGES.search(value) if is_named else _MESSAGES_IN_JSON.match(value))
    has_roles = isinstance(value, list) and all(isinstance(m, dict) and m.keys() & {"role", "from"} for m in value)
    return has_roles or (isinstance(value, list) and is_named)


def _listed(value: Any, place: str) -> list[Any]:
    if not isinstance(listed := _parsed(value, place), list):
        raise DataError(f"{place}: the messages are not a list; put them in one.")
    return listed


def _parsed(value: Any, place: str) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise DataError(f"{place}: {value[:40]!r} is neither a message nor JSON; {_FORM}.") from None


def _text(content: Any, place: str) -> str:
    """A number or a structure is its JSON."""
    with contextlib.suppress(TypeError, KeyError):
        if not isinstance(content, list) or not all(isinstance(part, dict) and "type" in part for part in content):
            return content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
        return "\n".join(part["text"] for part in content)
    raise DataError(f"{place}: the content {str(content)[:40]!r} cannot be read; {_FORM}.")


def _message(given: Any, chat: Chat) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise DataError(f"{chat.place}: found a list whose items are not messages; {_FORM}.")
    message = {key: value for key, value in given.items() if not _is_null(value)}  # templates test for keys
    if "role" not in message and isinstance(speaker := message.pop("from", None), str):
        message["role"] = _SHAREGPT_ROLES.get(speaker, speaker)
    if "content" not in message and "value" in message:
        message["content"] = message.pop("value")
    if message.get("role") == "function_call":
        message |= {"role": "assistant", "function_call": message.pop("content", None)}
    calls = [_parsed(message.pop(key, None) or [], chat.place) for key in ("tool_calls", "function_call")]
    if calls := [_call(call, chat) for some in calls for call in as_list(some)]:
        message["tool_calls"] = calls
    for key in message.keys() & REASONING_KEYS:
        message.setdefault(REASONING_KEYS[0], message[key])
    if not (calls or given.keys() & {"content", "value", "tool_calls"}) or not isinstance(message.get("role"), str):
        keys = ", ".join(given) or "of null"
        raise DataError(f"{chat.place}: a message with the keys {keys} cannot be read; {_FORM}.")
    if "content" not in message and not calls:
        chat.lost.add(f"a null message of {message['role']!r}, which is taken as empty,")
    return message | {"content": _text(message.get("content", ""), chat.place)}


def _call(call: Any, chat: Chat) -> dict[str, Any]:
    function = (call.get("function") or call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise DataError(f"{chat.place}: a tool call has no name; give each a function with a name and arguments.")
    arguments = _unpadded(function.get("arguments") or {}, chat)
    with contextlib.suppress(ValueError, RecursionError):  # some tools take a line of code
        arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
    own = _without_nulls(function) | {"arguments": arguments}
    return {"type": "function"} | (own if function is call else _without_nulls(call)) | {"function": own}


def _unpadded(value: Any, chat: Chat) -> Any:
    if chat.pads_with_nulls and (kept := _without_nulls(value)) != value:
        chat.lost.add("the nulls of tools and calls, which Arrow cannot tell from absent keys,")
        return kept
    return value


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
