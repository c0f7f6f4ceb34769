"""The trainer's MLP."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_llm.model.config import ModelConfig
from sparse_llm.ops import MlpStats, Plan, planned_mlp
from sparse_llm.ops.dense import by_neuron, dense_stats, project_down
from sparse_llm.sparsity.activations import build_activation, find_activation
from sparse_llm.sparsity.neuron_weights import NeuronWeights
from sparse_llm.sparsity.penalties import Penalty


class Mlp(nn.Module):
    """Every weight is [neurons, hidden_size], `down` included: the kernels read one row for each active neuron."""

    def __init__(self, config: ModelConfig, layer: int = 0, penalty: Penalty | None = None) -> None:
        super().__init__()
        shape = (config.neurons, config.hidden_size)
        self.group = config.gate_group  # the neurons that share a row of the gate
        self.gate = nn.Parameter(torch.empty(config.neurons // self.group, shape[1])) if config.gated else None
        self.up = nn.Parameter(torch.empty(shape))
        self.down = nn.Parameter(torch.empty(shape))
        self.activation = build_activation(config.hidden_act)
        self.kernel = find_activation(config.activation).kernel
        self.layer, self.penalty = layer, penalty
        self.balance: Tensor | None = None  # the trainer sets these two, from the sparsity settings
        self.weight_by_norm = False

    def hidden(self, x: Tensor) -> Tensor:
        """The formula: what the down projection reads. A neuron is active where this is not zero."""
        if self.gate is None:
            return self.activation(F.linear(x, self.up))
        scores = by_neuron(F.linear(x, self.gate), self.group)
        return self.activation(scores) * F.linear(x, self.up)

    def forward(self, x: Tensor, plan: Plan) -> tuple[Tensor, MlpStats]:
        if plan.sparse:  # only if the kernels matched the formula before step 1
            return self.on_kernels(x, plan)
        hidden = self.hidden(x)
        weights = NeuronWeights(self.down, self.balance, self.weight_by_norm)  # of the penalty; they cancel in y
        penalty = None if (own := self.penalty) is None else lambda hidden: own(hidden, self.layer)
        y, per_token = project_down(weights.on_hidden(hidden), weights.on_rows(self.down, -1), penalty)
        return y, dense_stats(hidden, per_token).averaged()

    def on_kernels(self, x: Tensor, plan: Plan) -> tuple[Tensor, MlpStats]:
        assert self.kernel is not None and self.penalty is None
        weights, squared = NeuronWeights(self.down, self.balance, self.weight_by_norm), self.kernel.squared
        up = weights.on_rows(self.up, 0.5 if squared and self.gate is None else 1)
        return planned_mlp(x, self.gate, up, weights.on_rows(self.down, -1), plan, squared)
