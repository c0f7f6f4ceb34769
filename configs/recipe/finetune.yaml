# @package _global_
# Fine-tunes on chats: add train.init_from=MODEL and data.files=CHATS. docs/finetune.md says what it takes from the model.
defaults:
  - override /data: local

data:
  loss_on: assistant

sparsity:
  warmup_steps: 0

train:
  inherit: true
  steps: 300
  batch_size: 16
  lr: 2e-5  # for weights that have no run
  warmup_steps: 20
  weight_decay: 0.0
  mask_documents: true
  validate_every: 100
  validation_tokens: 32768

checkpoint:
  every: 100

eval:
  tasks: []
