# The paper's model; its recipes differ in depth only.
layers: 8
hidden_size: 2048
heads: 32
kv_heads: null  # as many as heads
head_size: null  # hidden_size / heads
intermediate_size: null  # 5632 when gated, 8192 when not
vocab_size: null  # the tokenizer's
gated: true
activation: relu
tie_embeddings: true
qk_norm: false  # as in Qwen3
qkv_bias: false  # as in Qwen2
rope_theta: 10000
rope_scaling: null  # as in Llama 3: a rope_type and its numbers
norm_eps: 1e-5
init_std: 0.02
