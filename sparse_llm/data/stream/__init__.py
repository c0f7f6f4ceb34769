"""From documents to batches, in an order that any number of ranks can resume."""
