"""Trains or fetches the tokenizer, encodes documents with it, and wraps it for transformers."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from tokenizers import Encoding, Tokenizer, decoders, models, pre_tokenizers, processors, trainers

from sparse_llm.data.errors import DataError
from sparse_llm.data.flags import ID_BITS, UNCOUNTED, WITHIN_DOCUMENT
from sparse_llm.errors import one_line

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

EOS = "<|endoftext|>"
# What transformers keeps beside tokenizer.json: `eos_token`, and any other special tokens and chat templates.
Attributes = dict[str, Any]


class Vocabulary(NamedTuple):
    size: int  # the highest id plus one, since ids can have gaps
    bos: list[int]  # what the tokenizer adds before a text
    eos: int
    frame: frozenset[int]  # those, and the padding token


def vocabulary_of(tokenizer: Tokenizer, attributes: Attributes) -> Vocabulary:
    ids, bos = tokenizer.get_vocab(), _added_ids(tokenizer)[0]
    eos = ids[attributes["eos_token"]]
    padding = ids[attributes["pad_token"]] if attributes.get("pad_token") in ids else eos
    return Vocabulary(max(ids.values()) + 1, bos, eos, frozenset([*bos, eos, padding]))


class Encoder:
    """Encodes documents as BOS (if the tokenizer adds one), the text, and EOS. Bytes are token ids already.

    It flags the tokens outside a chat's `spans` and, with `flag_turns`, each EOS inside a document.
    """

    def __init__(self, tokenizer: Tokenizer, vocabulary: Vocabulary, flag_turns: bool = False) -> None:
        self._tokenizer, self._start, self._eos_id = tokenizer, vocabulary.bos, vocabulary.eos
        self._frame = [np.array(ids, np.int32).tobytes() for ids in (self._start, [self._eos_id])]
        self._flag_turns = flag_turns

    def __call__(self, documents: Sequence[str | bytes], chats: list[bool]) -> list[np.ndarray]:
        texts = [document for document in documents if isinstance(document, str)]
        needs_offsets = any(getattr(text, "spans", None) for text in texts)
        encode = self._tokenizer.encode_batch if needs_offsets else self._tokenizer.encode_batch_fast
        encodings, encoded = iter(encode(texts, add_special_tokens=False) if texts else ()), []
        for document, is_chat in zip(documents, chats, strict=True):
            if isinstance(document, bytes):
                ids = np.frombuffer(document.join(self._frame), np.int32)
            else:
                ids = self._framed(document, next(encodings), is_chat)
            if self._flag_turns:
                ids = np.append(
                    np.where(ids[:-1] & ID_BITS == self._eos_id, ids[:-1] | WITHIN_DOCUMENT, ids[:-1]), ids[-1]
                )
            encoded.append(ids)
        return encoded

    def text_bytes(self, text: str, is_chat: bool) -> tuple[np.ndarray, np.ndarray]:
        """The ids, and the UTF-8 bytes of `text` that each stands for, which decoding may not give back."""
        encoding = self._tokenizer.encode(text, add_special_tokens=False)
        ids, raw = self._framed(text, encoding, is_chat), np.frombuffer(text.encode(), np.uint8)
        places = np.append(np.flatnonzero(raw & 0xC0 != 0x80), len(raw))  # of each character's first byte
        sizes = np.diff(places[np.maximum.accumulate([0, *(end for _, end in encoding.offsets)])])
        sizes = np.pad(sizes, (len(self._start) * (encoding.ids[: len(self._start)] != self._start), 1))[: len(ids)]
        added = self._tokenizer.get_added_tokens_decoder().items()  # an unknown word's token is special, and is text
        return ids, sizes * ~np.isin(
            ids & ID_BITS, [id for id, token in added if token.special and token.content in text]
        )

    def _framed(self, text: str, encoding: Encoding, is_chat: bool) -> np.ndarray:
        # A chat template may have written either token already.
        ids = encoding.ids
        before = [] if ids[: len(self._start)] == self._start else self._start
        after = [] if is_chat and ids[-1:] == [self._eos_id] else [self._eos_id]
        framed = np.array(before + ids + after, np.int32)
        if (spans := getattr(text, "spans", None)) is not None:
            offsets = [(-1, 0)] * len(before) + encoding.offsets + [(len(text), len(text) + 1)] * len(after)
            starts, ends = np.array(offsets).T
            # A token counts if its first or last character is in a span: after an odd number of the spans' edges.
            edges = np.searchsorted(spans, [starts, np.maximum(starts, ends - 1)], side="right")
            framed[~(edges % 2).any(axis=0)] |= UNCOUNTED
        return framed


def _added_ids(tokenizer: Tokenizer) -> tuple[list[int], list[int]]:
    """The special token ids that the tokenizer adds before a text, and those that it adds after."""
    encoding = tokenizer.encode("a")
    text = [index for index, sequence in enumerate(encoding.sequence_ids) if sequence is not None]
    return (encoding.ids[: text[0]], encoding.ids[text[-1] + 1 :]) if text else (encoding.ids[:1], encoding.ids[1:])


def train_tokenizer(texts: Iterable[str], vocab_size: int, for_qwen2: bool = False) -> tuple[Tokenizer, Attributes]:
    """A byte-level BPE, so that any text can be encoded.

    transformers splits the text of every Qwen2 model as Qwen does, so such a model's tokenizer must too.
    """
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    if for_qwen2:
        from transformers import Qwen2Tokenizer

        qwen = Qwen2Tokenizer().backend_tokenizer
        tokenizer.normalizer, tokenizer.pre_tokenizer = qwen.normalizer, qwen.pre_tokenizer
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size,
        special_tokens=[EOS],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(texts, trainer)
    return tokenizer, {"eos_token": EOS}


def open_tokenizer(name: str, config: Any = None) -> Any:
    """Loads a transformers tokenizer that gives exactly the ids of the model's tokenizer.json or tokenizer.model."""
    from transformers import AutoTokenizer, PreTrainedTokenizerFast
    from transformers.utils import cached_file

    def has(file: str) -> bool:
        return cached_file(name, file, _raise_exceptions_for_missing_entries=False) is not None

    if os.path.isdir(name) and not has("tokenizer_config.json") and not has("config.json") and has("tokenizer.model"):
        return PreTrainedTokenizerFast.from_pretrained(name)
    by_class = AutoTokenizer.from_pretrained(name, config=config, trust_remote_code=False)
    if type(by_class) is PreTrainedTokenizerFast or not (has("tokenizer.json") or has("tokenizer.model")):
        return by_class
    # A class such as GPT2Tokenizer builds its own pipeline and drops steps that the file has, so we take only its
    # defaults.
    defaults: dict[str, Any] = {key: getattr(by_class, key) for key in ("padding_side", "model_input_names")}
    defaults |= by_class.special_tokens_map
    return PreTrainedTokenizerFast.from_pretrained(name, **defaults)


def fetch_tokenizer(name: str) -> tuple[Tokenizer, Attributes]:
    """Loads a tokenizer from the hub or a folder. It is changed to append no token, which would end a prompt."""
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
            "name a hub model or a folder that has a tokenizer.json or tokenizer.model, and check the network."
        ) from None
    # From a folder with a config and no vocabulary, transformers builds an empty tokenizer without an error.
    if tokenizer.get_vocab_size() <= len(tokenizer.get_added_tokens_decoder()):
        raise DataError(f"data.tokenizer={name} has no vocabulary; name a model or folder that has a tokenizer.json.")
    if loaded.eos_token is None or tokenizer.token_to_id(loaded.eos_token) is None:
        raise DataError(f"data.tokenizer={name} has no end-of-text token; use the tokenizer of a causal model.")
    tokenizer.no_padding()
    tokenizer.no_truncation()
    stop_appending(tokenizer)
    if isinstance(tokenizer.model, models.BPE):
        tokenizer.model.dropout = None  # a resume must get the same tokens again
    attributes = {
        **loaded.special_tokens_map,
        "extra_special_tokens": list(map(str, loaded.extra_special_tokens)),
        "chat_template": loaded.chat_template,
    }
    return tokenizer, {key: value for key, value in attributes.items() if value}


def stop_appending(tokenizer: Tokenizer) -> bool:
    """Makes it add no token after a text, as that would end a prompt. Returns whether it did add one."""
    start, end = _added_ids(tokenizer)
    if end:
        tokens = [(tokenizer.id_to_token(index), index) for index in start]
        single = [*(token for token, _ in tokens), "$A"]
        tokenizer.post_processor = processors.TemplateProcessing(single, special_tokens=tokens) if start else None
    return bool(end)


def for_transformers(tokenizer: Tokenizer, attributes: Attributes) -> "PreTrainedTokenizerFast":
    from transformers import PreTrainedTokenizerFast

    # A copy: transformers switches padding and truncation on the object it is given.
    return PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer.from_str(tokenizer.to_str()),
        clean_up_tokenization_spaces=False,
        model_input_names=["input_ids", "attention_mask"],
        **attributes,
    )
