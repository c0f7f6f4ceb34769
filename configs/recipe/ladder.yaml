# @package _global_
# One dial for the size, model.layers, and one for the length. docs/scaling.md states the rule.
defaults:
  - /mlp: sparse
  - _self_
  - override /data: sample

model:
  layers: 2
  hidden_size: ${by_layers:64}
  heads: ${model.layers}

data:
  vocab_size: 1024

train:
  tokens_per_parameter: 20
  seq_len: 64
  batch_size: ${by_layers:32}
  micro_batch_size: 16
  optimizer: muon
  schedule: wsd
  decay_steps: ${decay_share:0.6}
  lr: ${by_layers:0.012,-0.5}
  warmup_steps: ${by_layers:20}
  validate_every: 500
  validation_tokens: 131072

eval:
  tasks: [heldout]

run:
  name: ladder-${hydra:runtime.choices.mlp}
