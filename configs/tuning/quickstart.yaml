# @package _global_
# From docs/study.md.
sparsity:
  l1: 1e-3

train:
  optimizer: muon
  schedule: wsd
  lr: 4e-3
  warmup_steps: 50
