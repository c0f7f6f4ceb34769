layers: 4
hidden_size: 192
heads: 6
intermediate_size: 768
