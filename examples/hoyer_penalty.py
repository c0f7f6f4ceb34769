"""A penalty of your own. Hoyer-square is blind to scale, so a model cannot evade it by shrinking its activations.

SPARSE_LLM_PLUGINS=examples.hoyer_penalty python train.py sparsity.penalty=hoyer sparsity.l1=3e-5
"""

import sparse_llm


def hoyer_square(hidden, layer):
    """For each token, about the number of neurons that matter. `hidden` is [tokens, neurons]."""
    return hidden.abs().sum(-1).square() / (hidden.square().sum(-1) + 1e-6)


sparse_llm.register_penalty("hoyer", hoyer_square)
