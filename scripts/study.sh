#!/usr/bin/env bash
# The runs of docs/study.md, then their report. It takes about 50 minutes on two cores, and resumes if run again.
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

plain="recipe=frontier sparsity.balance=0 sparsity.weight_by_norm=false sparsity.target_per_layer=false"
declare -A settings=(
  [plain]="$plain"
  [balance]="$plain sparsity.balance=0.5"
  [norm]="$plain sparsity.weight_by_norm=true"
  [per-layer]="$plain sparsity.target_per_layer=true"
  [sparse-2]="recipe=frontier"
  [sparse-5]="recipe=frontier sparsity.target=0.049"
  [dense-128]="recipe=frontier_dense model.intermediate_size=128"
  [dense-384]="recipe=frontier_dense"
  [dense-384-short]="recipe=frontier_dense train.steps=1075"
  [dense-768]="recipe=frontier_dense model.intermediate_size=768"
)

# Two runs at a time, on one thread each, so that a busy machine slows both alike.
side_by_side() {
  local seed name job jobs
  for seed in 0 1; do
    jobs=()
    for name in "$@"; do
      # shellcheck disable=SC2086  # the settings are separate words
      OMP_NUM_THREADS=1 sparse-llm train "run.dir='${folder//\'/\\\'}/$name-seed$seed'" "train.seed=$seed" \
        'eval.tasks=[]' train.validate_every=0 ${settings[$name]} "${given[@]}" &
      jobs+=($!)
    done
    for job in "${jobs[@]}"; do wait "$job"; done
  done
}
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

side_by_side sparse-2 dense-384-short
side_by_side sparse-5 dense-768
side_by_side dense-128 dense-384
side_by_side plain balance
side_by_side norm per-layer

sparse-llm report "$folder" --no-analyze
