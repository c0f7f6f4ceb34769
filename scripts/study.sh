#!/usr/bin/env bash
# The runs of docs/study.md, then their report. It takes about an hour on two cores, and resumes if run again.
# Arguments go to the trainer.
#   scripts/study.sh runs/study data=local data.files=corpus/train/ data.validation_files=corpus/test.parquet
set -euo pipefail
if [[ $# -eq 0 || $1 == -* || $1 == *=* ]]; then
  echo "usage: $0 FOLDER [KEY=VALUE ...]" >&2
  exit 2
fi
folder=$1
shift
given=("$@")
[ -n "$(command -v sparse-llm)" ] || source "$(dirname "$0")/venv.sh"

# Both seeds side by side, on one thread each.
train() {
  local name=$1 jobs=() seed job status=0
  shift
  for seed in 0 1; do
    OMP_NUM_THREADS=1 sparse-llm train "run.dir='${folder//\'/\\\'}/$name-seed$seed'" "train.seed=$seed" \
      'eval.tasks=[]' train.validate_every=0 "$@" "${given[@]}" &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job" || status=$?; done
  return "$status"
}
trap 'kill $(jobs -p) 2>/dev/null; wait; exit 130' INT TERM

plain=(recipe=frontier sparsity.balance=0 sparsity.weight_by_norm=false sparsity.target_per_layer=false)
train plain "${plain[@]}"
train balance "${plain[@]}" sparsity.balance=0.5
train norm "${plain[@]}" sparsity.weight_by_norm=true
train per-layer "${plain[@]}" sparsity.target_per_layer=true

train dense-128 recipe=frontier_dense model.intermediate_size=128
train dense-384 recipe=frontier_dense
train sparse-2 recipe=frontier
train dense-384-short recipe=frontier_dense train.steps=950
train sparse-5 recipe=frontier sparsity.target=0.049
train dense-768 recipe=frontier_dense model.intermediate_size=768

sparse-llm report "$folder" --no-analyze
