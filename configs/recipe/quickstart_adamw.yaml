# @package _global_
# `quickstart` without its tuning, as the first release had it. Runs of that release resume on these values: keep them.
defaults:
  - override /model: tiny
  - override /data: sample

data:
  vocab_size: 2048

# A small model needs a far larger coefficient than the paper's, and takes it best as a slow rise.
sparsity:
  l1: 3.5e-4
  warmup_steps: ${train.steps}

train:
  steps: 400
  seq_len: 128
  batch_size: 8
  micro_batch_size: ${train.batch_size}
  lr: 3e-3
  warmup_steps: 100
  validate_every: 100
  validation_tokens: 8192

checkpoint:
  every: 100

eval:
  tasks: [heldout]
