"""Everything on disk: run folders, checkpoints, results, and import and export of transformers folders."""
