"""`sparse-llm generate`."""

import argparse
import math
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

_EXAMPLES = """\
examples:
  sparse-llm generate runs/my-run "The theory of" --weights int8
  sparse-llm generate runs/my-run "The theory of" --temperature 0 --backend dense
  sparse-llm generate runs/my-chat --chat
  sparse-llm generate openai-community/gpt2 - --max-new-tokens 200 < prompt.txt"""


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    description = "Stream text from a model to standard output, and report its speed on standard error."
    parser = command_parser("generate", description, _EXAMPLES)
    add = parser.add_argument
    add("model", help="a run, a step's checkpoint, a folder in transformers format, or a hub id")
    add("prompt", nargs="?", default="", help="the text to continue; - reads standard input; default: a new document")
    add("--chat", action="store_true", help="the prompt is a user's turn; without one, each line that you type is")
    add("--max-new-tokens", type=int, default=100, metavar="N", help="default: 100")
    add("--temperature", type=float, default=0.8, metavar="T", help="0 is greedy; default: 0.8")
    add("--top-p", type=float, default=0.95, metavar="P", help="sample from this much probability; default: 0.95")
    add("--seed", type=int, help="default: another each time")
    add("--backend", default="auto", help="auto (the default), dense, cpu or cuda")
    add("--device", help="cpu, cuda or cuda:N; default: the GPU if there is one")
    add("--dtype", choices=["auto", "fp32", "bf16"], default="auto", help="auto is bf16 where that is fast")
    add("--weights", choices=["int8", "int4"], help="round the weights to 8 or 4 bits, for speed on a CPU")
    arguments = parser.parse_intermixed_args(argv)
    ranges = {
        "max_new_tokens": (arguments.max_new_tokens >= 1, "1 or more"),
        "temperature": (arguments.temperature == 0 or 1e-6 <= arguments.temperature < math.inf, "0, or 1e-6 or more"),
        "top_p": (0 < arguments.top_p <= 1, "a value above 0 and at most 1"),
        "seed": (0 <= (arguments.seed or 0) < 2**64, "0 or more, below 2**64"),
    }
    for key, (valid, wanted) in ranges.items():
        if not valid:
            fail(f"--{key.replace('_', '-')} {getattr(arguments, key)} is out of range; use {wanted}.")
    try:
        arguments.prompt = sys.stdin.read() if arguments.prompt == "-" else arguments.prompt
        arguments.prompt.encode()
    except UnicodeError:
        fail("The prompt is not valid UTF-8; convert it.")
    return arguments


def main(argv: Sequence[str]) -> None:
    arguments = _parse(argv)
    import torch

    from sparse_llm.data.tokenizer import stop_appending
    from sparse_llm.loading import load, load_tokenizer
    from sparse_llm.storage.pretrained import without_stored_sampling

    dtype = {"auto": None, "fp32": torch.float32, "bf16": torch.bfloat16}[arguments.dtype]
    model: Any = load(
        arguments.model, arguments.backend, device=arguments.device, dtype=dtype, weights=arguments.weights
    )
    tokenizer: Any = load_tokenizer(arguments.model)
    if arguments.chat and not tokenizer.chat_template:
        fail(f"{arguments.model} has no chat template; fine-tune it with recipe=finetune, or leave --chat out.")
    if hasattr(tokenizer, "backend_tokenizer"):
        stop_appending(tokenizer.backend_tokenizer)
    model.generation_config, note = without_stored_sampling(model.generation_config)
    if note:
        print(note, file=sys.stderr)
    if arguments.seed is None:
        torch.seed()
    else:
        torch.manual_seed(arguments.seed)
    if arguments.chat:
        _converse(model, tokenizer, arguments)
    else:
        _continue(model, tokenizer, _encode(tokenizer, arguments.prompt), arguments)


def _encode(tokenizer: Any, text: str) -> list[int]:
    """As in training: with one BOS if the tokenizer adds one, and otherwise an empty document begins after an EOS."""
    bare, framed = (tokenizer.encode(text, add_special_tokens=add, verbose=False) for add in (False, True))
    bos = framed[: len(framed) - len(bare)]
    start = tokenizer.eos_token_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
    return (bare if bare[: len(bos)] == bos else framed) or [start]


def _converse(model: Any, tokenizer: Any, arguments: argparse.Namespace) -> None:
    from sparse_llm.data.formats.chat_template import assistant_turn
    from sparse_llm.errors import one_line

    stored = model.generation_config.eos_token_id
    stops = {tokenizer.eos_token_id, *(stored if isinstance(stored, list) else [stored])}
    stops.update(tokenizer.convert_tokens_to_ids(list(assistant_turn(tokenizer).ends)))
    model.generation_config.eos_token_id = sorted(stops - {None})

    def encoded() -> list[int]:
        try:
            return _encode(
                tokenizer, tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
            )
        except Exception as error:  # Jinja's, or whatever the template's own expressions raise
            fail(f"The chat template fails ({one_line(error)}); repair it, or leave --chat out.")

    messages: list[dict[str, str]] = []
    room = _context(model) - min(arguments.max_new_tokens, _context(model) // 2)
    for question in [arguments.prompt] if arguments.prompt else _questions():
        messages.append({"role": "user", "content": question})
        while len(prompt := encoded()) > room and len(messages) > 1:
            del messages[:2]
            print("The context is full, so the oldest turn is forgotten.", file=sys.stderr)
        messages.append({"role": "assistant", "content": _continue(model, tokenizer, prompt, arguments)})


def _questions() -> Iterator[str]:
    while True:
        if sys.stdin.isatty():
            print("> ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            return
        if line.strip():
            yield line.rstrip("\r\n")


def _context(model: Any) -> int:
    return getattr(model.config, "max_position_embeddings", None) or sys.maxsize


def _continue(model: Any, tokenizer: Any, prompt: list[int], arguments: argparse.Namespace) -> str:
    """Prints the new text as it comes, and returns it."""
    import torch

    if len(prompt) >= (context := _context(model)):
        fail(f"The prompt has {len(prompt)} tokens, and the model's context is {context}; shorten it.")
    sampling = {"do_sample": True, "temperature": arguments.temperature, "top_p": arguments.top_p, "top_k": 0}
    tokens = torch.tensor([prompt], device=model.device)
    stream = _Stream(tokenizer, "" if arguments.chat else arguments.prompt)
    model.generate(
        tokens,
        attention_mask=torch.ones_like(tokens),
        max_new_tokens=min(arguments.max_new_tokens, context - len(prompt)),
        num_beams=1,
        pad_token_id=prompt[0],
        streamer=stream,
        **(sampling if arguments.temperature else {"do_sample": False}),
    )
    full = f"; the model's context of {context} is full" if len(prompt) + stream.count == context else ""
    print(f"{stream.describe()}{full}", file=sys.stderr)
    return stream.new_text()


class _Stream:
    """Prints each token as it comes. transformers' `TextStreamer` would hold text back until a space."""

    def __init__(self, tokenizer: Any, prompt: str) -> None:
        from sparse_llm.loading import decoder_of

        self._decode, self._prompt = decoder_of(tokenizer), prompt
        self._tokens: list[int] = []
        self._shown = self._of_prompt = 0  # characters of the decoded tokens
        self._times: list[float] = []  # of the prompt, and of each new token

    @property
    def count(self) -> int:
        return len(self._times) - 1

    def put(self, tokens: Any) -> None:
        self._tokens += tokens.flatten().tolist()  # waits for the device
        self._times.append(time.perf_counter())
        whole = self._text().rstrip("\ufffd")  # a character can span several tokens
        print(whole[self._shown :] if self.count else self._prompt, end="", flush=True)
        self._shown = max(self._shown, len(whole if self.count else self._text()))
        self._of_prompt = self._of_prompt if self.count else self._shown

    def end(self) -> None:
        print(self._text()[self._shown :], flush=True)

    def new_text(self) -> str:
        return self._text()[self._of_prompt :]

    def _text(self) -> str:
        return self._decode(self._tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def describe(self) -> str:
        begun, first, last = self._times[0], self._times[1], self._times[-1]
        if self.count == 1:
            return f"1 token in {first - begun:.2f} s"
        rate = (self.count - 1) / (last - first)
        return f"{self.count} tokens: the first in {first - begun:.2f} s, then {rate:,.1f} tokens/s"
