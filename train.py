"""`python train.py ARGS` is `sparse-llm train ARGS`."""

import sys

from sparse_llm.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
