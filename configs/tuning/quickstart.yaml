# @package _global_
# The best of a few runs on the built-in text.
sparsity:
  l1: 6e-4

train:
  optimizer: muon
  schedule: wsd
  decay_steps: ${decay_share:0.6}
  lr: 8e-3
  warmup_steps: 50
