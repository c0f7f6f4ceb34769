"""Before step 1, a tiny model of the run's kind shows that the export and the kernels compute what the model does."""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from sparse_llm.errors import RunError
from sparse_llm.loading import load
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.mlp import Mlp
from sparse_llm.model.transformer import Transformer
from sparse_llm.ops import Plan
from sparse_llm.sparsity.penalties import find_penalty
from sparse_llm.storage.huggingface import write_model

_TOKENS, _TOLERANCE = 12, 1e-3
_WAY_OUT = (
    "To change the activation, use sparse_llm.register_activation. Any other change to the model needs its "
    "counterpart in storage/huggingface.py."
)


def check_model(shape: ModelConfig, penalty: str) -> str | None:
    """Raises if the exported model would be another model. Returns why the kernels must not run, if they must not."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = _tiny(shape)
        _check_penalty(penalty, shape.neurons)
        _check_export(model)
        mlps = [mlp for mlp in model.modules() if isinstance(mlp, Mlp) and mlp.kernel]
        if find_penalty(penalty) is None and not all(map(_matches_its_kernel, mlps)):
            return f"Mlp.forward has been changed, and no longer computes what the {shape.activation} kernels do"
    return None


def _tiny(shape: ModelConfig) -> Transformer:
    """It keeps the neurons, on whose number an activation may depend. Every weight is moved off its initial value."""
    heads = 2 * shape.heads // shape.key_value_heads
    sizes = {"layers": min(shape.layers, 2), "hidden_size": 8 * heads, "heads": heads, "kv_heads": 2, "vocab_size": 64}
    tiny = replace(shape, **sizes, head_size=shape.head_size and 4, intermediate_size=shape.neurons, init_std=0.3)  # type: ignore[arg-type]
    model = Transformer(tiny)
    with torch.no_grad():
        for name, weight in model.initial_weights(0):
            noise = 0.1 * torch.randn(weight.shape)
            model.get_parameter(name).copy_((weight + noise) * (shape.neurons**-0.5 if "mlp.down" in name else 1))
    return model


def _check_export(model: Transformer) -> None:
    tokens, buffers = torch.randint(64, (2, _TOKENS)), [buffer.clone() for buffer in model.buffers()]
    with torch.no_grad(), tempfile.TemporaryDirectory() as folder:
        model(tokens)
        if not all(map(torch.equal, buffers, model.buffers())):
            raise RunError("The model changes a buffer as it trains, which no checkpoint would hold; use a parameter.")
        write_model(Path(folder), model.config, model.state_dict(), _TOKENS)
        loaded = load(folder, "dense", device="cpu", dtype=torch.float32)
        error = _error(loaded(tokens, use_cache=False).logits, model.eval()(tokens)[0])
    if not error <= _TOLERANCE:
        raise RunError(
            f"The exported model would not be the one that is trained: a tiny one's logits are {error:.1%} off after "
            f"export and load. {_WAY_OUT}"
        )


def _check_penalty(name: str, neurons: int) -> None:
    if (function := find_penalty(name)) is None:
        return
    hidden = torch.randn(_TOKENS, neurons).relu()
    hidden[0] = 0
    values = function(hidden.requires_grad_(), 0)
    if not isinstance(values, Tensor) or values.shape != (_TOKENS,) or not values.requires_grad:
        raise RunError(f"The penalty {name} must map [tokens, neurons] to a differentiable tensor of [tokens].")
    if not (values.isfinite().all() and torch.autograd.grad(values.sum(), hidden)[0].isfinite().all()):
        raise RunError(
            f"The penalty {name} or its gradient is not finite where neurons, or all of a token's, are zero; "
            f"add a small epsilon under each root and to each divisor."
        )


def _matches_its_kernel(mlp: Mlp) -> bool:
    """In outputs, counts and gradients: a straight-through estimator changes only the last."""
    x = (3 * torch.randn(2, _TOKENS, mlp.up.shape[1])).requires_grad_()
    grad_y, results = torch.randn(x.shape), []
    for forward in (mlp.train(), mlp.fused):  # with a dense plan, the second is the kernels' PyTorch twin
        y, stats = forward(x, Plan())
        loss = (y * grad_y).sum() + stats.l1
        gradients = torch.autograd.grad(loss, [x, *mlp.parameters()], materialize_grads=True)
        results.append([y, stats.l1, stats.nonzeros.float(), *gradients])
    return all(_error(*pair) <= _TOLERANCE for pair in zip(*results, strict=True))


def _error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).detach().norm() / expected.detach().norm().clamp(min=1e-30))
