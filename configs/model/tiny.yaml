layers: 4
hidden_size: 128
heads: 4
intermediate_size: 512
