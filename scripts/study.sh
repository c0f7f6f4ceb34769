#!/usr/bin/env bash
# The runs of docs/study.md, then their report: about four hours on two cores. Run it again to go on where it stopped.
# Arguments go to the trainer.
#   scripts/study.sh runs/study data=local 'data.files=corpus/train-*.parquet' data.validation_files=corpus/validation.parquet
set -euo pipefail
if [[ $# -eq 0 || $1 == -* || $1 == *=* ]]; then
  echo "usage: $0 FOLDER [KEY=VALUE ...]" >&2
  exit 2
fi
folder=$1
shift
given=("$@")
[ -n "$(command -v sparse-llm)" ] || source "$(dirname "$0")/venv.sh"

sweep() { sparse-llm train --multirun "run.dir='${folder//\'/\\\'}'" "$@" "${given[@]}"; }
sparse() { sweep recipe=small "$@"; }
swiglu() { sweep recipe=small sparsity.l1=0 model.activation=silu "$@"; }
adamw() { sweep recipe=small_adamw "$@"; }

sparse sparsity.l1=3.5e-4,4e-4 train.seed=0,1,2
swiglu train.lr=5e-3 train.seed=0,1,2

sparse sparsity.l1=1e-3
sparse sparsity.l1=1e-3 train.lr=4e-3 train.decay_steps=120
sparse sparsity.l1=5.5e-4 train.lr=5.5e-3
sparse sparsity.l1=3.6e-4 train.decay_steps=540
sparse sparsity.l1=2.8e-4 sparsity.warmup_steps=300
sparse sparsity.l1=8e-4 sparsity.warmup_start=200 sparsity.warmup_steps=400
sparse sparsity.l1=4e-4 sparsity.reinit=0.1
swiglu train.lr=3.5e-3,6.5e-3,8e-3
swiglu train.lr=4e-3 train.decay_steps=120
swiglu train.lr=5e-3 train.decay_steps=240,540
sweep recipe=small sparsity.l1=0 train.lr=5e-3

adamw sparsity.l1=0,4.2e-4 train.seed=0,1
adamw sparsity.l1=6e-5,1.6e-4,3.5e-4,5e-4
adamw sparsity.l1=0 model.activation=silu
adamw sparsity.l1=3.5e-4 model.gated=false
adamw sparsity.l1=3.5e-4 sparsity.reinit=0.1
adamw sparsity.l1=6e-5 sparsity.warmup_steps=0

sparse-llm report "$folder"
