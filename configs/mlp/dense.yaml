# @package _global_
# The ladder's SwiGLU. Its three MLPs have equally many parameters.
model:
  activation: silu
  intermediate_size: ${by_layers:176}

sparsity:
  l1: 0.0
