"""int8 and int4 weights in a transformers model, and their fused decoding."""
