# @package _global_
# The best of a sweep of the learning rate, its decay and L1, on English prose.
sparsity:
  l1: 3.5e-4

train:
  optimizer: muon
  schedule: wsd
  decay_steps: ${decay_share:0.6}
  lr: 8e-3
  warmup_steps: 50
