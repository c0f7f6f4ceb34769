# @package _global_
# What the shared gate saves in parameters goes to more neurons.
defaults:
  - sparse

model:
  intermediate_size: ${by_layers:256}
  gate_group: 16

sparsity:
  target: ${if_l1:0.2}
