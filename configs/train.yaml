# `sparse-llm train`. The keys and their defaults are in sparse_llm/config/schema.py, and docs/configuration.md
# explains each. A model, a data source and a recipe are laid over them.
defaults:
  - schema_defaults/train
  - _self_
  - model: tiny
  - data: sample
  - recipe: quickstart
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

wandb:
  mode: ${oc.env:WANDB_MODE,online}
  project: ${oc.env:WANDB_PROJECT,sparse-llm}

run:
  name: ${hydra:runtime.choices.recipe}

# The run folder is ours to choose and fill: Hydra's is named after the clock, on which ranks disagree.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${sweep_folder:${run.dir}}
    subdir: .
