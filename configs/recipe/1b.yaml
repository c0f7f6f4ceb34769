# @package _global_
defaults:
  - 0.5b.yaml
  - _self_

model:
  layers: 18

train:
  steps: 20000
  micro_batch_size: 8
