"""The offline multiple-choice task `heldout`: which of four endings continues a passage of held-out text?"""

import json
import random
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from transformers import PreTrainedTokenizerBase

from sparse_llm.data.corpus import held_out_documents
from sparse_llm.data.errors import DataError
from sparse_llm.durable import write_atomically
from sparse_llm.evaluation.config import EvalError
from sparse_llm.loading import load_tokenizer
from sparse_llm.storage.run_folder import RunFolder

_MAX_DOCUMENTS = 500
_FORMAT_VERSION = 1
_QUESTIONS, _CHOICES = 500, 4
_CONTEXT_TOKENS, _ENDING_TOKENS = 32, 4
_DOCUMENT_CHARACTERS = 10_000


class TooLittleText(DataError):
    """The held-out text is too short to make a question from."""


def write_questions(run: RunFolder) -> Path:
    """Writes the run's heldout.json from its held-out text, and returns its path."""
    seq_len = run.read_settings()["train.seq_len"]  # and not the model's context, which may be longer
    tokenizer = load_tokenizer(run.model if run.model.exists() else run.tokenizer)
    write_heldout(run.questions, held_out_documents(run.data), tokenizer, seq_len)
    return run.questions


def write_heldout(path: Path, texts: Iterable[str], tokenizer: PreTrainedTokenizerBase, seq_len: int) -> None:
    """Writes the questions unless `path` exists, because scores are comparable only on the same questions."""
    if path.exists():
        return
    rng = random.Random(0)
    texts = (text[:_DOCUMENT_CHARACTERS] for text in islice(texts, _MAX_DOCUMENTS))
    passages = [passage for text in texts for passage in _passages(text, tokenizer, seq_len)]
    passages = rng.sample(passages, min(len(passages), _QUESTIONS))
    # Wrong endings are other questions' right ones, so a model that knows only word frequencies scores at chance.
    endings = [ending for _, ending in passages]
    questions = []
    for context, ending in passages:
        choices = [ending]
        for other in rng.sample(endings, len(endings)):
            if len(choices) < _CHOICES and other not in choices and _fits(context, other, tokenizer, seq_len):
                choices.append(other)
        if len(choices) == _CHOICES:
            rng.shuffle(choices)
            questions.append({"context": context, "choices": choices, "answer": choices.index(ending)})
    if not questions:
        raise TooLittleText(
            "The held-out text is too short for the task heldout; train with more of it in data.validation_files, "
            "or leave the task out of eval.tasks."
        )
    write_atomically(path, json.dumps({"format_version": _FORMAT_VERSION, "questions": questions}) + "\n")


def read_heldout(path: Path) -> list[dict[str, Any]]:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format_version"] != _FORMAT_VERSION:
            raise EvalError(
                f"{path} has format {stored['format_version']}, and this version reads {_FORMAT_VERSION}; "
                f"upgrade sparse-llm."
            )
        return stored["questions"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise EvalError(f"Cannot read {path} ({error}); remove it, and evaluate the run to rebuild it.") from error


def _passages(text: str, tokenizer: PreTrainedTokenizerBase, seq_len: int) -> Iterator[tuple[str, str]]:
    """Yields (context, ending) pairs. All endings have the same token count, so `acc` does not favour short ones."""
    spans = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)["offset_mapping"]
    ends = [0, *(end for _, end in spans)]
    ending_tokens = max(1, min(_ENDING_TOKENS, seq_len // 2))
    context_tokens = max(1, min(_CONTEXT_TOKENS, seq_len - ending_tokens))
    spaced = text.count(" ") * 50 > len(text)  # some scripts have no spaces to cut at
    earliest = max(1, min(context_tokens, len(spans) // 2))
    for token in range(len(ends) - ending_tokens):
        context, ending = (
            text[ends[max(0, token - context_tokens)] : ends[token]],
            text[ends[token] : ends[token + ending_tokens]],
        )
        at_word = context[-1:].strip() and ending.strip() and (ending[0] == " " or not spaced)
        if token >= earliest and at_word and _fits(context, ending, tokenizer, seq_len):
            yield context, ending
            earliest = token + context_tokens + ending_tokens


def _fits(context: str, ending: str, tokenizer: PreTrainedTokenizerBase, seq_len: int) -> bool:
    """lm-eval scores the tokens that the ending adds, and fails if there are none or too many."""
    return 0 < len(tokenizer.encode(context + ending)) - len(tokenizer.encode(context)) <= seq_len
