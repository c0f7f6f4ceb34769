"""A published ReLU model on the kernels, without any training. scripts/bench_t5.py measures the speed.

python examples/speed_up_t5.py
"""

from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

import sparse_llm

tokenizer = AutoTokenizer.from_pretrained("google-t5/t5-small")
model = sparse_llm.use_kernels(AutoModelForSeq2SeqLM.from_pretrained("google-t5/t5-small"))

inputs = tokenizer("translate English to German: Most of the neurons are silent.", return_tensors="pt")
print(tokenizer.decode(model.generate(**inputs, max_new_tokens=20)[0], skip_special_tokens=True))
for layer, stats in enumerate(sparse_llm.layer_stats(model)):  # the encoder's six, then the decoder's
    print(f"layer {layer}: {stats.nonzeros.float().mean() / len(stats.fired):.1%} active")
