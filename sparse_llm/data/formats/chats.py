"""Renders a list of chat messages as text, with the tokenizer's chat template."""

import json
import re
from dataclasses import dataclass
from typing import Any

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError, one_line
from sparse_llm.data.formats.columns import MESSAGES, same_name
from sparse_llm.data.formats.decoding import too_long

TOOLS = "tools"
_LOOKS_LIKE_MESSAGES = re.compile(r"""^\s*\[\s*(\{|\]\s*$)|["']role["']\s*:""")
_FORM = "each message needs a role and a content that is text"


@dataclass(frozen=True)
class Chat:
    messages: Any
    tools: Any
    place: str


class ChatText(str):
    """A rendered chat, which is never cut into sections."""


def is_chat(value: Any, column: str) -> bool:
    """Whether a cell holds messages, as a list or as JSON in a string (as in CSV files).

    Malformed JSON counts too, so that it is reported and not trained on as plain text.
    """
    if isinstance(value, str):
        return same_name(column, MESSAGES) and _LOOKS_LIKE_MESSAGES.search(value) is not None
    # The JSON reader gives an object as a tuple of pairs.
    return isinstance(value, list) and (same_name(column, MESSAGES) or all(isinstance(v, dict | tuple) for v in value))


def render(chat: Chat, tokenizer: Any) -> str:
    if not isinstance(listed := _parsed(chat.messages, chat.place), list):
        raise DataError(f"{chat.place}: the messages are not a list; put them in one.")
    messages = [_message(_parsed(message, chat.place), chat.place) for message in listed]
    if not any(message["content"].strip() or "tool_calls" in message for message in messages):
        return ""
    if tokenizer is None or not tokenizer.chat_template:
        raise DataError(
            f"{chat.place} is a chat, and the tokenizer has no chat template; set data.tokenizer to a chat model's, "
            "or to a folder with your own chat_template.jinja."
        )
    tools = _without_nulls(_parsed(chat.tools or [], chat.place))
    try:
        text = tokenizer.apply_chat_template(messages, tools=tools or None, tokenize=False)
        text.encode()
    except Exception as error:  # Jinja's, in its sandbox, or whatever the template's own expressions raise
        raise DataError(f"{chat.place}: the chat template fails ({one_line(error)}); repair the row.") from None
    for message in messages:
        # Templates may trim, quote or drop earlier reasoning, which is fine. Skipping a message with an unknown role is
        # not.
        line = message["content"].rpartition("</think>")[2].strip().partition("\n")[0].strip()
        if not any(form in text for form in (line, *(json.dumps(line, ensure_ascii=a)[1:-1] for a in (False, True)))):
            raise DataError(
                f"{chat.place}: the chat template leaves out the message of {message['role']!r}; "
                "use a role that it knows, or another template."
            )
    if len(text) > MAX_DOCUMENT_CHARS:
        raise too_long(chat.place, "split the chat")
    return ChatText(text)


def _parsed(value: Any, place: str) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise DataError(f"{place}: {value[:40]!r} is neither a message nor JSON; {_FORM}.") from None


def _message(message: Any, place: str) -> dict[str, Any]:
    if not isinstance(message, dict):
        raise DataError(f"{place}: found a list whose items are not messages; {_FORM}.")
    has_keys, message = "content" in message or "tool_calls" in message, _without_nulls(message)
    content = message.get("content", "")
    if isinstance(content, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in content):
        content = "\n".join(str(part.get("text", "")) for part in content)
    if not has_keys or not isinstance(content, str) or not isinstance(message.get("role"), str):
        raise DataError(f"{place}: a message with the keys {', '.join(message) or 'of null'} cannot be read; {_FORM}.")
    return message | {"content": content}


def _without_nulls(value: Any) -> Any:
    """Drops null fields. Arrow gives each message every key that any message has, and templates test for keys."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
