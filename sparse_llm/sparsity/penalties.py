"""The table of sparsity penalties. A penalty maps a layer's hidden activations, [tokens, neurons], to [tokens]."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from sparse_llm.plugins import FunctionTable

if TYPE_CHECKING:
    from torch import Tensor

Penalty = Callable[["Tensor", int], "Tensor"]  # the second argument is the layer's index

# l1 is `hidden.abs().sum(-1)`, which the kernels and the dense path compute along with the MLP's output.
PENALTIES = FunctionTable("sparsity.penalty", built_in=["l1"], arguments=["hidden", "layer"])


def register_penalty(name: str, function: Penalty) -> None:
    """Makes `sparsity.penalty=NAME` valid. `function(hidden, layer)` stands in for each token's sum of magnitudes."""
    PENALTIES.register(name, function)
