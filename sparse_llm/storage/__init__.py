"""All that is on disk: run folders, checkpoints, results, and transformers folders in and out."""
