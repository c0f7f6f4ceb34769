# `sparse-llm evaluate`. The keys and their defaults are in sparse_llm/evaluation/config.py, and docs/evaluation.md
# explains each.
defaults:
  - schema_defaults/evaluate
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs
    subdir: .
