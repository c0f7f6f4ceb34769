# @package _global_
# The model of docs/study.md, in which the MLP's width matters: a few minutes on two cores.
# It reads 4.9 million tokens, so give it 15 MB of text or more: data=local data.files=PATH.
defaults:
  - frontier_dense

model:
  activation: relu
  intermediate_size: 1024

sparsity:
  l1: 1e-4
  warmup_steps: ${train.steps}
  target: 0.0195
  target_steps: ${if_target:450,null}
  target_per_layer: ${if_target:true,false}
  balance: 0.5
  weight_by_norm: true
