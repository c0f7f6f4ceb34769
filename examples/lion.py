"""An optimiser of your own: Lion (Chen et al., 2023), which steps by the sign of a momentum.

SPARSE_LLM_PLUGINS=examples.lion python train.py train.optimizer=lion train.lr=1e-3 train.optimizer_args.decay=0.5
"""

import torch

import sparse_llm


class Lion(torch.optim.Optimizer):
    def __init__(self, named_parameters, betas=(0.9, 0.99), decay=1.0):
        super().__init__(named_parameters, {"betas": betas, "decay": decay})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            fast, slow = group["betas"]
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                if not (state := self.state[weight]):
                    state["momentum"] = torch.zeros_like(weight)
                if weight.ndim > 1:  # not the norms
                    weight.mul_(1 - group["lr"] * group["decay"])
                weight.sub_(weight.grad.lerp(state["momentum"], fast).sign(), alpha=group["lr"])
                state["momentum"].lerp_(weight.grad, 1 - slow)


sparse_llm.register_optimizer("lion", Lion)
