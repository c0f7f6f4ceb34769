"""The ranks of a job: how they start, and how they agree on results and failures."""
