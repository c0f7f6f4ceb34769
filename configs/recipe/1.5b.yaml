# @package _global_
defaults:
  - 0.5b.yaml
  - _self_

model:
  layers: 28

train:
  steps: 30000
  micro_batch_size: 4
