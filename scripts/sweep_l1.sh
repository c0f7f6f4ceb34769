#!/usr/bin/env bash
# Trains with each of the paper's eight L1 coefficients, then reports. Run it again to go on where it stopped.
# Arguments go to the trainer. RANKS above 1, or "gpu", runs each job on that many ranks under torchrun.
#   scripts/sweep_l1.sh runs/l1 recipe=small data=local data.files=my-texts/
#   RANKS=8 scripts/sweep_l1.sh runs/l1-0.5b recipe=0.5b
set -uo pipefail
if [[ $# -eq 0 || $1 == -* || $1 == *=* ]]; then
  echo "usage: [RANKS=N] $0 FOLDER [KEY=VALUE ...]" >&2
  exit 2
fi
folder=$1
shift
[ -n "$(command -v sparse-llm)" ] || source "$(dirname "$0")/venv.sh"

launcher=(sparse-llm)
[ "${RANKS:-1}" = 1 ] || launcher=(torchrun --standalone --nproc-per-node "$RANKS" -m sparse_llm)
"${launcher[@]}" train --multirun "run.dir='${folder//\'/\\\'}'" sparsity.l1=0,5e-6,1e-5,1.5e-5,2e-5,3e-5,5e-5,1e-4 "$@"
status=$?
# A failed job leaves the others worth a report, but a signal means stop.
[ "$status" -gt 128 ] || sparse-llm report "$folder" || exit
exit "$status"
