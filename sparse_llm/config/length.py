"""`train.tokens_per_parameter`, which sets `train.steps`."""

from dataclasses import replace

from sparse_llm.config.schema import Config
from sparse_llm.data.errors import DataError
from sparse_llm.errors import ConfigError


def length_overrides(config: Config, given: set[str], steps_done: int = 0, tokens_done: int = 0) -> dict[str, object]:
    """For the `train` section. A `train.steps` of the user's own replaces a recipe's tokens per parameter."""
    train = config.train
    if train.tokens_per_parameter is None:
        return {}
    if "train.steps" in given and "train.tokens_per_parameter" not in given:
        return {"tokens_per_parameter": None}
    if train.init_from is not None:
        raise ConfigError("train.tokens_per_parameter does not apply to train.init_from; give train.steps instead.")
    tokens = train.tokens_per_parameter * replace(config.model, vocab_size=_vocab_size(config)).parameters
    steps = max(1, steps_done + round((tokens - tokens_done) / train.step_tokens))
    if "train.steps" in given and train.steps != steps:
        raise ConfigError(
            f"train.tokens_per_parameter={train.tokens_per_parameter:g} gives {steps} steps, and train.steps is "
            f"{train.steps}; leave one of them out."
        )
    return {"steps": steps}


def _vocab_size(config: Config) -> int:
    if config.model.vocab_size or config.data.tokenizer is None:
        return config.model.vocab_size or config.data.vocab_size
    from sparse_llm.data.tokenizer import fetch_tokenizer, vocabulary_of

    try:
        return vocabulary_of(*fetch_tokenizer(config.data.tokenizer)).size
    except DataError as error:
        raise ConfigError(
            f"train.tokens_per_parameter needs the vocabulary's size; give model.vocab_size. {error}"
        ) from error
