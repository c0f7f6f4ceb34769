layers: 3
hidden_size: 96
heads: 3
intermediate_size: 1024
