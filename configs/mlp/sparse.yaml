# @package _global_
# The paper's MLP, with the penalty of recipe=frontier.
model:
  intermediate_size: ${by_layers:176}

sparsity:
  l1: 1e-4
  warmup_steps: ${by_layers:50}
  target: ${if_l1:0.04}
  target_steps: ${if_target:${by_layers:100},null}
  target_per_layer: ${if_target:true,false}
  balance: 0.5
  weight_by_norm: true
