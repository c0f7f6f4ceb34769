"""The bytes that a step of `recipe=1.5b` moves outside its GEMMs, and the model of its time in docs/cuda.md.

python -m tests.fake_gpu.step_model
"""

import tempfile

from tabulate import tabulate

from tests.cuda.h100 import MEMORY, WGMMA
from tests.fake_gpu.server import FakeGpus

LAYERS, HIDDEN, NEURONS, VOCABULARY, SEQ_LEN, ROWS = 28, 2048, 5632, 49152, 2048, 4
TOKENS, MICRO_BATCHES = ROWS * SEQ_LEN, 16  # of each of 8 ranks
ATTENTION = 450e12  # FLOP/s
# The kernels' own model for 16,384 tokens (tests.cuda.h100): a trained layer, and even activity with dense tokens.
SPARSE_MLP_SECONDS = (3155e-6, 3675e-6)


def without_values():
    """Also keeps step 2 dense, since step 1's count includes the start."""
    from sparse_llm.ops import Planner
    from tests.fake_gpu.plants import three_steps_without_weights

    three_steps_without_weights()
    observe = Planner.observe
    Planner.observe = lambda *_: setattr(Planner, "observe", observe)


def moved_bytes(gpus, micro_batches):
    """In a dense step and in a sparse one."""
    with tempfile.TemporaryDirectory() as folder:
        settings = ["recipe=1.5b", "data=sample", "data.tokenizer=null", f"train.batch_size={ROWS * micro_batches}"]
        (rank,) = gpus.run(
            "train", *settings, f"run.dir={folder}", plant=f"{__spec__.name}:without_values", check=False
        )
    assert rank.error == "exit code 0", rank.output + rank.error
    return [step["moved_bytes"] for step in rank.steps[1:]]


def main():
    gpus = FakeGpus()
    two, three = moved_bytes(gpus, 2), moved_bytes(gpus, 3)
    gpus.close()
    mlp = 6 * TOKENS * LAYERS * 3 * HIDDEN * NEURONS / WGMMA
    other_gemms = 6 * TOKENS * (LAYERS * 4 * HIDDEN + VOCABULARY) * HIDDEN / WGMMA
    attention = 3.5 * 2 * TOKENS * LAYERS * SEQ_LEN * HIDDEN / ATTENTION  # causal; backward is 2.5 times forward
    cases = [("dense", 0, mlp), *(("sparse", 1, LAYERS * time * TOKENS / 16384) for time in SPARSE_MLP_SECONDS)]
    rows = []
    for name, step, mlp_seconds in cases:
        per_micro_batch = three[step] - two[step]
        per_step = two[step] - 2 * per_micro_batch
        seconds = mlp_seconds + other_gemms + attention + per_micro_batch / MEMORY
        whole = MICRO_BATCHES * seconds + per_step / MEMORY
        rows.append((name, per_micro_batch / 1e9, per_step / 1e9, 1e3 * mlp_seconds, 1e3 * seconds, 1e3 * whole))
    headers = ("MLPs", "GB per micro-batch", "further GB per step", "MLPs, ms", "micro-batch, ms", "step, ms")
    print(tabulate(rows, headers, "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
