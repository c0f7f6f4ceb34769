"""The method in transformers' Trainer: a small ReLU Llama learns the bytes of this file, and becomes sparse.

python examples/transformers_trainer.py [STEPS]
"""

import sys
import tempfile
from pathlib import Path

import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

import sparse_llm

torch.manual_seed(0)
shape = {"hidden_size": 64, "intermediate_size": 256, "num_hidden_layers": 2, "num_attention_heads": 4}
model = LlamaForCausalLM(LlamaConfig(hidden_act="relu", vocab_size=256, **shape))
sparse_llm.use_kernels(model, l1=2e-4)  # the loss now includes the L1 term, and sparse layers use the kernels

rows = torch.tensor(list(Path(__file__).read_bytes())).unfold(0, 64, 8)
dataset = [{"input_ids": row, "labels": row} for row in rows]
with tempfile.TemporaryDirectory() as folder:
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    arguments = TrainingArguments(folder, max_steps=steps, learning_rate=5e-3, gradient_accumulation_steps=2)
    Trainer(model, arguments, train_dataset=dataset).train()

for layer, stats in enumerate(sparse_llm.layer_stats(model)):
    print(f"layer {layer}: {stats.nonzeros.float().mean() / len(stats.fired):.1%} active")
