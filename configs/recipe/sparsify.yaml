# @package _global_
# Makes a SiLU model sparse: add train.init_from=NAME and your data. docs/sparsify.md says what to expect.
defaults:
  - override /data: sample

sparsity:
  fit_tokens: 65536
  target: 0.045
  target_steps: 1  # the fit has reached it
  l1: 3e-5

train:
  steps: 600
  seq_len: 128
  batch_size: 16
  micro_batch_size: ${train.batch_size}
  optimizer: muon
  schedule: wsd
  decay_steps: ${decay_share:0.6}
  lr: 3e-3
  warmup_steps: 20
  validate_every: 200
  validation_tokens: 65536

checkpoint:
  every: 100

eval:
  tasks: [heldout]
