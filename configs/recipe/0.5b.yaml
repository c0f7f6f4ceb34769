# @package _global_
# The paper's smallest model. Its optimiser and batch are the defaults.
defaults:
  - override /model: paper
  - override /data: fineweb_edu_dedup

model:
  layers: 8
  vocab_size: 49152

data:
  tokenizer: HuggingFaceTB/SmolLM2-360M

train:
  steps: 10000
  expect_gpu: true
