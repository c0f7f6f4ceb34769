# Every setting of `sparse-llm evaluate`; docs/evaluation.md explains each.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null  # a run, a step's checkpoint, a folder in transformers format, or a hub id
output: null  # null is a new file: in the run's folder, or without a run in the current one

eval:
  tasks: [hellaswag, commonsense_qa, piqa, winogrande, arc_easy, arc_challenge, openbookqa]
  limit: null  # examples a task
  data_dir: null  # a folder of TASK.parquet files, in place of the hub
  batch_size: 16
  num_fewshot: null  # null is each task's own, which is zero for these
  max_length: null  # tokens in a request; null is the model's context

kernels:
  backend: auto

device: auto
dtype: auto
weights: null  # int8 rounds them to 8 bits, on the CPU

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs
    subdir: .
