#!/usr/bin/env bash
# One run on several nodes, which saves and requeues itself before its time is up. Arguments go to the trainer.
# Activate the environment first, and submit from a folder that all nodes share:
#   sbatch --nodes=4 scripts/train.slurm recipe=1.5b parallel=hsdp run.dir=runs/1.5b
#SBATCH --job-name=sparse-llm
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --exclusive
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)

# The ranks finish their step and save; torchrun would kill them after 30 seconds unless told to wait.
out_of_time=false
trap 'out_of_time=true; scancel --signal=USR1 "$SLURM_JOB_ID"' USR1

srun --kill-on-bad-exit torchrun \
  --nnodes="$SLURM_JOB_NUM_NODES" --nproc-per-node="${RANKS_PER_NODE:-gpu}" \
  --rdzv-backend=c10d --rdzv-id="$SLURM_JOB_ID" --rdzv-endpoint="$head_node:$((20000 + SLURM_JOB_ID % 10000))" \
  --signals-to-handle=SIGTERM,SIGINT,SIGHUP,SIGQUIT,SIGUSR1 --shutdown-timeout=540 \
  -m sparse_llm train "$@" &
launcher=$!

wait "$launcher"
status=$?
if $out_of_time; then
  wait "$launcher" # the signal cut the first wait short
  status=$?
  [ "$status" -eq 0 ] || scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
