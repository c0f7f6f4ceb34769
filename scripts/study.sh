#!/usr/bin/env bash
# The runs of docs/study.md, then their report. It resumes if run again. Arguments go to the trainer.
# PARTS chooses among "time", about 45 minutes on two cores, and "cost", about 70.
#   scripts/study.sh runs/study data=local data.files=corpus/train/ data.validation_files=corpus/test.parquet
set -euo pipefail
if [[ $# -eq 0 || $1 == -* || $1 == *=* ]]; then
  echo "usage: [PARTS='time cost'] $0 FOLDER [KEY=VALUE ...]" >&2
  exit 2
fi
folder=$1
shift
given=("$@")
[ -n "$(command -v sparse-llm)" ] || source "$(dirname "$0")/venv.sh"

plain="recipe=frontier sparsity.balance=0 sparsity.weight_by_norm=false sparsity.target_per_layer=false"
declare -A settings=(
  [grouped]="recipe=frontier_grouped"
  [dense-256]="recipe=frontier_dense model.intermediate_size=256"
  [dense-384]="recipe=frontier_dense"
  [wide-grouped]="recipe=frontier_grouped model.hidden_size=144 model.intermediate_size=3072"
  [wide-dense-384]="recipe=frontier_dense model.hidden_size=144"
  [wide-dense-576]="recipe=frontier_dense model.hidden_size=144 model.intermediate_size=576"
  [plain]="$plain"
  [balance]="$plain sparsity.balance=0.5"
  [norm]="$plain sparsity.weight_by_norm=true"
  [per-layer]="$plain sparsity.target_per_layer=true"
  [sparse-2]="recipe=frontier"
  [sparse-5]="recipe=frontier sparsity.target=0.049"
  [dense-128]="recipe=frontier_dense model.intermediate_size=128"
  [dense-768]="recipe=frontier_dense model.intermediate_size=768"
)

# Each seed has one thread, and starts at another place in the list. So every run is timed beside another kind of run,
# and a busy spell of the machine slows both.
two_seeds() {
  local seed name job jobs=()
  for seed in 0 1; do
    (
      trap 'kill $(jobs -p) 2>/dev/null || true; wait; exit 143' TERM
      for name in "${@:seed+1}" "${@:1:seed}"; do
        # shellcheck disable=SC2086  # the settings are separate words
        OMP_NUM_THREADS=1 sparse-llm train "run.dir='${folder//\'/\\\'}/$name-seed$seed'" "train.seed=$seed" \
          'eval.tasks=[]' train.validate_every=0 ${settings[$name]} "${given[@]}" &
        wait $!
      done
    ) &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job"; done
}
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

for part in ${PARTS:-time cost}; do
  case $part in
    time)
      two_seeds grouped dense-256 dense-384
      two_seeds wide-grouped wide-dense-384 wide-dense-576
      ;;
    cost) two_seeds sparse-2 dense-384 sparse-5 dense-768 dense-128 plain balance norm per-layer ;;
    *) echo "PARTS has '$part'; use time, cost or both." >&2 && exit 2 ;;
  esac
done

sparse-llm report "$folder" --no-analyze
