# @package _global_
# What `frontier` is compared with: the same model with a SwiGLU MLP. Set its width with model.intermediate_size.
defaults:
  - override /model: frontier
  - override /data: sample

model:
  activation: silu
  intermediate_size: 384

data:
  vocab_size: 1024

sparsity:
  l1: 0.0

train:
  steps: 1200
  seq_len: 64
  batch_size: 64
  micro_batch_size: ${train.batch_size}
  optimizer: muon
  schedule: wsd
  decay_steps: ${decay_share:0.6}
  lr: 8e-3
  warmup_steps: 50
  validate_every: 200
  validation_tokens: 131072

checkpoint:
  every: 200

eval:
  tasks: [heldout]
