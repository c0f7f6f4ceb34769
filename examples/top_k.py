"""An activation with a setting: each token keeps its k most active neurons.

export SPARSE_LLM_PLUGINS=examples.top_k
python train.py --multirun model.activation=top_k model.activation_args.k=8,32 sparsity.l1=0
"""

from torch import nn

import sparse_llm


class TopK(nn.Module):
    def __init__(self, k):
        super().__init__()
        self.k = k

    def forward(self, x):
        return x.relu() * (x >= x.topk(self.k).values[..., -1:])


sparse_llm.register_activation("top_k", TopK)
