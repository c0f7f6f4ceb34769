# The paper's model; its recipes differ in depth only. The MLP has 5632 neurons when gated, and 8192 when not.
layers: 8
hidden_size: 2048
heads: 32
