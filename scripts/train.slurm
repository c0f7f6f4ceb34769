#!/usr/bin/env bash
# One run on several nodes, which requeues itself when its time is up, when it is pre-empted, and when the data's server
# stays down. Arguments go to the trainer.
# Activate the environment first, and submit from a folder that all nodes share:
#   sbatch --nodes=4 scripts/train.slurm recipe=1.5b parallel=hsdp run.dir=runs/1.5b
#SBATCH --job-name=sparse-llm
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)

# The trainer adds a line here when it stops for a signal or an outage.
export SPARSE_LLM_STOP_FILE=$PWD/slurm-$SLURM_JOB_ID.stops
touch "$SPARSE_LLM_STOP_FILE"
earlier_stops=$(wc -l <"$SPARSE_LLM_STOP_FILE")

# The ranks finish their step and save; torchrun would kill them after 30 seconds unless told to wait.
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=540
signalled=false
trap 'signalled=true; scancel --signal=USR1 "$SLURM_JOB_ID"' USR1 TERM

srun --kill-on-bad-exit python3 -c 'from sparse_llm.compat import torchrun; torchrun()' \
  --nnodes="$SLURM_JOB_NUM_NODES" --nproc-per-node="${RANKS_PER_NODE:-gpu}" \
  --rdzv-backend=c10d --rdzv-id="$SLURM_JOB_ID" --rdzv-endpoint="$head_node:$((20000 + SLURM_JOB_ID % 10000))" \
  --signals-to-handle=SIGTERM,SIGINT,SIGHUP,SIGQUIT,SIGUSR1 \
  -m sparse_llm train "$@" &
launcher=$!

wait "$launcher"
status=$?
while kill -0 "$launcher" 2>/dev/null; do # a signal cut the wait short
  wait "$launcher"
  status=$?
done

job=$(scontrol show job "$SLURM_JOB_ID")
stop=$(tail -n "+$((earlier_stops + 1))" "$SPARSE_LLM_STOP_FILE")
if [ "$status" -eq 0 ] || [[ $job =~ JobState=(CANCELLED|COMPLETING) ]]; then
  rm -f "$SPARSE_LLM_STOP_FILE" # scancel sends SIGTERM too, and means it
elif [ "${SLURM_RESTART_COUNT:-0}" -ge "${MAX_REQUEUES:-100}" ]; then
  echo "Not requeued: the job has restarted $SLURM_RESTART_COUNT times; submit it again, or raise MAX_REQUEUES." >&2
elif [[ $stop == *outage* ]]; then
  if [ "$(tail -n "$((${MAX_OUTAGES:-5} + 1))" "$SPARSE_LLM_STOP_FILE" | grep -c outage)" -gt "${MAX_OUTAGES:-5}" ]; then
    echo "Not requeued: the data's server was down at every try; submit it again, or raise MAX_OUTAGES." >&2
  else
    scontrol requeue "$SLURM_JOB_ID"
  fi
elif $signalled || [ -n "$stop" ] || [[ $job =~ PreemptTime=[0-9] ]]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
