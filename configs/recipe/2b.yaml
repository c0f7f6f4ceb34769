# @package _global_
defaults:
  - 0.5b.yaml
  - _self_

model:
  layers: 38

train:
  steps: 40000
  micro_batch_size: 4
