"""Inputs of a chosen density, and the block in float64 autograd to compare with."""

import torch

TOLERANCE = {torch.float32: 1e-4, torch.bfloat16: 2e-2}
L1_WEIGHT = 0.7


def make_inputs(target, tokens, hidden, neurons, density, gated=True, seed=0):
    """x, gate, up and down. `density` is one fraction of active neurons, or one for each token."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator).to(target.dtype)

    first, second, down = (normal(neurons, hidden) / max(hidden - 1, 1) ** 0.5 for _ in range(3))
    # The first feature acts as a threshold for its token.
    first[:, 0] = -1
    threshold = torch.special.ndtri(1 - torch.as_tensor(density).expand(tokens).double()).clamp(-12, 12) + 0.01
    x = torch.zeros(tokens, hidden, dtype=target.dtype)
    redraw = torch.ones(tokens, dtype=torch.bool)
    # Within rounding of zero, either side of ReLU's kink is right, and the gradients differ.
    while redraw.any():
        x[redraw] = normal(int(redraw.sum()), hidden)
        x[:, 0] = threshold
        redraw = (x.double() @ first.double().T).abs().lt(2e-5).any(1)
    tensors = (x, first, second, down) if gated else (x, None, first, down)
    return [None if tensor is None else tensor.to(target.device) for tensor in tensors]


def exact_block(x, gate, up, down, power=1):
    activated = torch.relu(x @ (up if gate is None else gate.repeat_interleave(len(up) // len(gate), 0)).T) ** power
    hidden = activated if gate is None else activated * (x @ up.T)
    active = activated != 0
    l1 = hidden.abs().sum() / max(x.shape[:-1].numel(), 1)
    return hidden @ down, (l1, active.sum(-1), active.reshape(-1, up.shape[0]).any(0))


def evaluate(block, inputs, train=True):
    """Everything that the block gives, by name, with the gradients of a loss on both y and the L1 term."""
    inputs = [None if tensor is None else tensor.detach().requires_grad_(train) for tensor in inputs]
    y, (l1, nonzeros, fired, *_) = block(*inputs)
    results = {"y": y, "l1": l1, "nonzeros": nonzeros, "fired": fired.bool()}
    if train:
        grad_y = torch.randn(y.shape, generator=torch.Generator().manual_seed(1)).bfloat16().to(y)
        # Times the tokens, so that the L1 term weighs as much in each gradient as y does.
        torch.autograd.backward((y, l1), (grad_y, torch.full_like(l1, L1_WEIGHT * y.shape[:-1].numel())))
        names = ("grad x", "grad gate", "grad up", "grad down")
        results |= {name: tensor.grad for name, tensor in zip(names, inputs, strict=True) if tensor is not None}
    return {name: value.detach().cpu() for name, value in results.items()}


def assert_exact(block, inputs):
    """Compares the block with float64, in training and in inference, which use different kernels."""
    expected = evaluate(exact_block, [None if tensor is None else tensor.cpu().double() for tensor in inputs])
    dtype = inputs[0].dtype
    for train in (True, False):
        results = evaluate(block, inputs, train)
        assert results["y"].dtype == dtype
        for name, value in results.items():
            wanted = expected[name]
            assert value.shape == wanted.shape, name
            if value.is_floating_point():
                error = (value.double() - wanted).norm()
                assert error <= TOLERANCE[dtype] * wanted.norm(), f"{name}: off by {error / wanted.norm():.1e}"
            else:
                assert torch.equal(value.long(), wanted.long()), name
    return expected
