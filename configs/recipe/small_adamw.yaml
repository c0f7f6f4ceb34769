# @package _global_
# `small` without its tuning, as the first release had it. Runs of that release resume on these values: keep them.
defaults:
  - override /model: small
  - override /data: sample

sparsity:
  l1: 4.2e-4
  warmup_steps: ${train.steps}

train:
  steps: 600
  seq_len: 128
  batch_size: 16
  micro_batch_size: ${train.batch_size}
  lr: 2e-3
  warmup_steps: 150  # with less, a model without L1 learns far worse, and makes a false baseline
  validate_every: 200
  validation_tokens: 65536

checkpoint:
  every: 100

eval:
  tasks: [heldout]
