"""Makes the tasks of a plain `srun` into ranks. Free of torch, since the config is checked against their number."""

import os
import re


def adopt_srun() -> None:
    """Sets torchrun's variables from SLURM's, unless a launcher has set them, or WORLD_SIZE=1 keeps the tasks apart."""
    env = os.environ
    if int(env.get("SLURM_STEP_NUM_TASKS", 1)) == 1 or "RANK" in env or env.get("WORLD_SIZE") == "1":
        return
    env.update(RANK=env["SLURM_PROCID"], LOCAL_RANK=env["SLURM_LOCALID"], WORLD_SIZE=env["SLURM_STEP_NUM_TASKS"])
    if per_node := re.match(r"\d+", env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE", "")):
        env.setdefault("LOCAL_WORLD_SIZE", per_node[0])
    env.setdefault("MASTER_ADDR", first_host(env.get("SLURM_STEP_NODELIST", "localhost")))
    # By job and step, since several may share a node.
    env.setdefault(
        "MASTER_PORT", str(20000 + (97 * int(env["SLURM_JOB_ID"]) + int(env.get("SLURM_STEP_ID", 0))) % 10000)
    )


def first_host(hosts: str) -> str:
    """Of a list such as `gpu[07-09,12],login1`."""
    return re.sub(r"\[(\d+)[^]]*]", r"\1", hosts).partition(",")[0]
