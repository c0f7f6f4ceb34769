# Every setting of `sparse-llm train`; docs/configuration.md explains each. A recipe is laid over these values.
defaults:
  - _self_
  - model: tiny
  - data: sample
  - recipe: quickstart
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

sparsity:
  l1: 2e-5  # in the paper's units
  l1_scale: 64
  warmup_start: 0
  warmup_steps: 0
  reinit: 0  # the paper's ablation uses 0.1
  target: null  # a share of active neurons, which a controller reaches by scaling l1
  target_steps: null  # steps after warmup_start that it takes; null is 70% of those
  fit_tokens: 0  # with train.init_from: first fit each MLP to the source's on this many tokens
  fit_passes: 4

train:
  steps: 10000
  seq_len: 2048
  batch_size: 512  # sequences in a step, over all ranks
  micro_batch_size: 8
  seed: 0
  init_from: null
  continue_data: false  # go on from where init_from stood in the same data
  mask_documents: false

  optimizer: adamw  # or muon
  schedule: cosine  # or wsd, which lets a run be made longer
  decay_steps: null  # of wsd; null is a fifth of the steps
  lr: 1e-3
  final_lr: 0
  warmup_steps: 600
  beta1: 0.9
  beta2: 0.95
  eps: 1e-8
  weight_decay: 0.1
  clip_norm: 1.0

  validate_every: 500
  validation_tokens: 1048576

  device: auto
  dtype: auto
  compile: null  # on a GPU, if it builds
  activation_checkpointing: false
  shard_size: null  # for hsdp; null is the ranks of one node
  timeout_minutes: 10
  dry_run: false
  plan_gpu: null
  expect_gpu: false

kernels:
  backend: auto

parallel: ddp

checkpoint:
  every: 250
  keep: 3

eval:  # as for `sparse-llm evaluate`; no tasks is no evaluation
  tasks: [hellaswag, commonsense_qa, piqa, winogrande, arc_easy, arc_challenge, openbookqa]
  limit: null
  data_dir: null
  batch_size: 16
  num_fewshot: null
  max_length: null

wandb:
  mode: ${oc.env:WANDB_MODE,online}
  project: ${oc.env:WANDB_PROJECT,sparse-llm}
  entity: null

run:
  name: ${hydra:runtime.choices.recipe}
  dir: null  # null is runs/NAME-HASH, where HASH stands for the settings

# The run folder is ours to choose and fill: Hydra's is named after the clock, on which ranks disagree.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${sweep_folder:${run.dir}}
    subdir: .
