"""Trains or fetches the tokenizer, and wraps it for transformers."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

from sparse_llm.data.errors import DataError, one_line

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

EOS = "<|endoftext|>"


def train_tokenizer(texts: Iterable[str], vocab_size: int) -> tuple[Tokenizer, str]:
    """A byte-level BPE, so that any text can be encoded. Returns it with its end-of-text token."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size,
        special_tokens=[EOS],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(texts, trainer)
    return tokenizer, EOS


def open_tokenizer(name: str, config: Any = None) -> Any:
    """A folder's or a hub model's tokenizer for transformers, with the ids of its tokenizer.json if it has one."""
    from transformers import AutoTokenizer, PreTrainedTokenizerFast
    from transformers.utils import cached_file

    by_class = AutoTokenizer.from_pretrained(name, config=config, trust_remote_code=False)
    file = cached_file(name, "tokenizer.json", _raise_exceptions_for_missing_entries=False)
    if file is None or type(by_class) is PreTrainedTokenizerFast:
        return by_class
    # A named class builds its own pipeline, and drops steps of the file's. It is asked only for its defaults.
    defaults: dict[str, Any] = {key: getattr(by_class, key) for key in ("padding_side", "model_input_names")}
    defaults |= by_class.special_tokens_map
    return PreTrainedTokenizerFast.from_pretrained(name, **defaults)


def write_tokenizer(tokenizer: "PreTrainedTokenizerFast", folder: Path) -> None:
    tokenizer.save_pretrained(folder)
    # The class's name in transformers 5 is unknown to 4, and this one opens in both.
    path = folder / "tokenizer_config.json"
    fields = json.loads(path.read_bytes()) | {"tokenizer_class": "PreTrainedTokenizerFast"}
    path.write_text(json.dumps(fields, indent=2) + "\n")


def fetch_tokenizer(name: str) -> tuple[Tokenizer, str]:
    """A hub model's or a folder's tokenizer, changed to add no token of its own. Returns it with its end token."""
    path = os.path.expanduser(name)
    if os.path.isfile(path):
        raise DataError(f"data.tokenizer={name} is a file; name the folder that `save_pretrained` wrote.")
    if path.startswith((".", os.sep)) and not os.path.isdir(path):
        raise DataError(f"data.tokenizer={name} does not exist; name a folder or a hub model.")
    try:
        loaded = open_tokenizer(path)
        tokenizer = Tokenizer.from_str(loaded.backend_tokenizer.to_str())
    except Exception as error:  # transformers and tokenizers raise many kinds, the bare Exception among them
        raise DataError(
            f"data.tokenizer={name} cannot be loaded ({one_line(error)}); "
            "name a hub model or a folder that has a tokenizer.json, and check the network."
        ) from None
    # From a folder with a config and no vocabulary, transformers builds an empty tokenizer without an error.
    if tokenizer.get_vocab_size() <= len(tokenizer.get_added_tokens_decoder()):
        raise DataError(f"data.tokenizer={name} has no vocabulary; name a model or folder that has a tokenizer.json.")
    if loaded.eos_token is None or tokenizer.token_to_id(loaded.eos_token) is None:
        raise DataError(f"data.tokenizer={name} has no end-of-text token; use the tokenizer of a causal model.")
    tokenizer.no_padding()
    tokenizer.no_truncation()
    if tokenizer.num_special_tokens_to_add(False):
        tokenizer.post_processor = None
    if isinstance(tokenizer.model, models.BPE):
        tokenizer.model.dropout = None  # a resume must get the same tokens again
    return tokenizer, loaded.eos_token


def for_transformers(tokenizer: Tokenizer, eos_token: str) -> "PreTrainedTokenizerFast":
    from transformers import PreTrainedTokenizerFast

    # A copy: transformers switches padding and truncation on the object it is given.
    return PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer.from_str(tokenizer.to_str()),
        eos_token=eos_token,
        clean_up_tokenization_spaces=False,
        model_input_names=["input_ids", "attention_mask"],
    )
