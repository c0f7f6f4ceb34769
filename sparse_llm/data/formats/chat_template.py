"""The default chat template, and what any template does with the assistant's turn."""

import json
import re
from functools import lru_cache
from typing import Any, NamedTuple

# It ends a turn with EOS, so it needs no new token, and every reader stops there.
DEFAULT_TEMPLATE = (
    "{% if tools %}tools:\n{{ tools | tojson }}{{ eos_token }}{% endif %}"
    "{% for message in messages %}{{ message.role }}{% if message.name %} {{ message.name }}{% endif %}:\n"
    "{% if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}{{ message.content }}"
    "{% for call in message.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    "{{ eos_token }}{% endfor %}{% if add_generation_prompt %}assistant:\n{% endif %}"
)


class Turn(NamedTuple):
    headers: tuple[str, ...] = ()  # what comes before an answer: the generation prompt, or else the probe's
    ends: tuple[str, ...] = ()  # the tokens that end an answer: in the middle of a chat, and at its end


def assistant_turn(tokenizer: Any) -> Turn:
    """Found by rendering a short chat."""
    return _probe(tokenizer, str(tokenizer.chat_template)) if tokenizer.chat_template else Turn()


@lru_cache(4)
def _probe(tokenizer: Any, template: str) -> Turn:
    chat = [{"role": role, "content": f"PROBE{i}"} for i, role in enumerate(("user", "assistant") * 2)]
    try:
        *_, between, header, tail = re.split(r"PROBE\d", tokenizer.apply_chat_template(chat, tokenize=False))
        asked, prompted = (
            tokenizer.apply_chat_template(chat[:3], tokenize=False, add_generation_prompt=add) for add in (False, True)
        )
    except Exception:  # a template that needs more than plain turns; rendering a real chat reports what is wrong
        return Turn()
    added = sorted(map(str, tokenizer.added_tokens_decoder.values()), key=len, reverse=True)
    ends = (
        next((token for token in added if token.strip() and after.lstrip().startswith(token)), None)
        for after in (between, tail)
    )
    prompt = prompted.removeprefix(asked) if prompted.startswith(asked) else ""
    return Turn(tuple(filter(None, (prompt, header))), tuple(dict.fromkeys(filter(None, ends))))


def with_arguments_as_wanted(messages: list[dict[str, Any]], tokenizer: Any) -> list[dict[str, Any]]:
    """Most templates take a tool call's arguments as an object. Those that print them as they are need JSON."""

    def as_json(call: dict[str, Any]) -> dict[str, Any]:
        arguments = call["function"]["arguments"]
        text = {"arguments": arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)}
        return call | (text if "arguments" in call else {}) | {"function": call["function"] | text}

    if not any("tool_calls" in message for message in messages) or _takes_objects(
        tokenizer, str(tokenizer.chat_template)
    ):
        return messages
    return [m | {"tool_calls": list(map(as_json, m["tool_calls"]))} if "tool_calls" in m else m for m in messages]


@lru_cache(4)
def _takes_objects(tokenizer: Any, template: str) -> bool:
    call = {"id": "a" * 9, "type": "function", "function": {"name": "f", "arguments": {"key": "value"}}}
    chat = [{"role": "user", "content": "a"}, {"role": "assistant", "content": "", "tool_calls": [call]}]
    try:
        return "{'key': 'value'}" not in tokenizer.apply_chat_template(chat, tokenize=False)
    except Exception as error:  # adding an object to a string is a TypeError, and the rest have other causes
        return not isinstance(error, TypeError)
