# @package _global_
# `frontier` with a gate whose rows are each shared by a group of neurons. docs/study.md has its time to a loss.
defaults:
  - frontier

model:
  intermediate_size: 1024
  gate_group: 16

sparsity:
  warmup_steps: 50
  target: 0.125
  target_steps: ${if_target:150,null}
