# @package _global_
# `frontier` with a gate whose rows are each shared by 16 neurons. docs/study.md has its time to a loss.
defaults:
  - frontier

model:
  intermediate_size: 2048
  gate_group: 16

sparsity:
  warmup_steps: 50
  target: 0.094
  target_steps: ${if_target:150,null}

train:
  steps: 950
