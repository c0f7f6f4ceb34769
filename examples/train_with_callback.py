"""Trains from Python and logs a metric of its own. Takes overrides, and also runs under torchrun."""

import sys

import sparse_llm


def log_gate_norm(model, metrics):
    metrics["weights/gate_norm"] = model.blocks[0].mlp.gate.detach().norm()


config = sparse_llm.load_config("recipe=quickstart", "train.steps=100", "eval.tasks=[]", *sys.argv[1:])
run = sparse_llm.train(config, on_step=log_gate_norm)
print(run.path, run.metrics[-1]["val/ce"], run.metrics[-1]["weights/gate_norm"])
