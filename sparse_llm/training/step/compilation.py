"""torch.compile for the blocks and the loss, with an eager fallback that the ranks take together."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch._inductor.config

from sparse_llm.model.cross_entropy import chunked_cross_entropy, softmax_loss
from sparse_llm.model.transformer import Transformer


class Compiler:
    """Compiles the model in place, keeping its parameters' names.

    A block is compiled again for each kernel plan, so a failure can come at any step. The call that meets it runs
    eagerly, which keeps the rank's collectives in step, and leaves the cause in `failure` for the other ranks.
    """

    def __init__(self, model: Transformer) -> None:
        self.failure: str | None = None
        torch._dynamo.config.recompile_limit = 128  # blocks share their code, for every plan and for validation
        torch._dynamo.config.optimize_ddp = False  # it splits graphs at bucket edges; ours are one block each
        torch._functorch.config.force_non_lazy_backward_lowering = True  # in a backward pass, it is too late to fail
        if "TORCHINDUCTOR_MIX_ORDER_REDUCTION" not in os.environ:  # which has given norms wrong gradients in silence
            torch._inductor.config.triton.mix_order_reduction = False
        for block in model.blocks:
            block.forward = self._compile(block.forward)
        model.loss = partial(chunked_cross_entropy, fused=self._compile(softmax_loss))

    def _compile(self, eager: Callable[..., Any]) -> Callable[..., Any]:
        compiled = torch.compile(eager, fullgraph=True, dynamic=False)

        def call(*args: Any) -> Any:
            if self.failure is None:
                try:
                    return compiled(*args)
                except torch.OutOfMemoryError:
                    raise
                except Exception as error:  # of any type, in Dynamo; an error of the model's own comes again below
                    self.failure = f"torch.compile does not build ({_cause(error)})"
            return eager(*args)

        return call


def _cause(error: BaseException) -> str:
    """Dynamo gives its reason in the first line. Triton and C++ compilers give theirs last, after the source."""
    error = getattr(error, "inner_exception", error)
    while error.__cause__:
        error = error.__cause__
    lines = [line.strip()[:200] for line in str(error).splitlines() if line.strip()]
    return f"{type(error).__name__}: {' ... '.join(dict.fromkeys(lines[:1] + lines[-1:]))}"
