"""Prints a run's validation loss with its own weights and with int8 ones.

python scripts/int8_loss.py RUN [--tokens N]
"""

import argparse

import torch

from sparse_llm.analysis.text import pack
from sparse_llm.data.corpus import held_out_documents
from sparse_llm.loading import load, load_tokenizer
from sparse_llm.storage.run_folder import RunFolder


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=RunFolder)
    parser.add_argument("--tokens", type=int, default=65536, help="held-out tokens to score (default: 65536)")
    arguments = parser.parse_args()
    run, losses = arguments.run, {}
    ids = pack(held_out_documents(run.data), load_tokenizer(run.path), arguments.tokens)
    length = run.read_settings()["train.seq_len"]
    rows = torch.tensor(ids[: len(ids) // length * length]).view(-1, length)
    for weights in (None, "int8"):
        model = load(run.path, device="cpu", dtype=torch.float32, weights=weights)
        losses[weights] = sum(float(model(part, labels=part).loss) * len(part) for part in rows.split(8)) / len(rows)
    before, after = losses.values()
    print(f"{rows.numel():,} tokens: {before:.5f} in fp32, {after:.5f} in int8, {after / before - 1:+.3%}")


if __name__ == "__main__":
    main()
