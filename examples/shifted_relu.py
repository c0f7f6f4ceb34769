"""An activation of your own. Keep the variable set for `evaluate`, `generate`, `analyze` and `report` too.

SPARSE_LLM_PLUGINS=examples.shifted_relu python train.py model.activation=shifted_relu
"""

from torch import nn

import sparse_llm


class ShiftedRelu(nn.Module):
    def forward(self, x):
        return (x - 0.1).relu()


sparse_llm.register_activation("shifted_relu", ShiftedRelu)
