"""Uses of the library, for the fake GPUs."""

import torch

from sparse_llm import use_kernels
from sparse_llm.doctor import training
from tests.models import stock_model


def squared_relu_under_autocast(_):
    """For each kind of block and backend, the dtypes of all that the MLP keeps for its backward pass."""
    results = []
    for gated in (True, False):
        for backend in ("dense", "cuda"):
            model = stock_model(gated=gated, hidden_act="relu2").to("cuda")
            with torch.autocast("cuda", torch.bfloat16):
                mlp, kept = use_kernels(model, backend).model.layers[0].mlp, set()

            def note(tensor, kept=kept):
                if tensor.is_floating_point():
                    kept.add(str(tensor.dtype))
                return tensor

            x = torch.ones(3, model.config.hidden_size, device="cuda", requires_grad=True)
            with torch.autocast("cuda", torch.bfloat16), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
                y = mlp(x)
            y.sum().backward()
            results.append(sorted(kept))
    return results


def doctors_probes(overrides):
    return training.compare_gradients(overrides, "cuda"), training.time_step(overrides, "cuda")
