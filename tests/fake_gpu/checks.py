"""Settings and assertions that the tests on fake GPUs share."""

ONE_WAIT = ["learner.py:_forward_backward"]
EAGER = "train.compile=false"
WEIGHTED = "sparsity.balance=0.5 sparsity.weight_by_norm=true sparsity.target=0.005 sparsity.target_per_layer=true"
RECOMPUTED, MASKED = "train.activation_checkpointing=true", "train.mask_documents=true"


def plant(name):
    return f"tests.fake_gpu.plants:{name}"


def two_micro_batches(ranks):
    return f"train.batch_size={2 * ranks}"


def calls(ops, word):
    return sum(count for op, count in ops.items() if word in op)


def assert_one_wait(rank):
    """In step 2. Step 1 includes the start, step 3 the copy for a checkpoint, and the last its validation."""
    assert rank.steps[1]["waits"] == ONE_WAIT, rank.steps[1]["waits"]
