# FineWeb-Edu, streamed. Smaller subsets: sample-10BT, sample-100BT, sample-350BT.
name: fineweb_edu
repo: HuggingFaceFW/fineweb-edu
subset: default
stream: true
tokenizer: HuggingFaceTB/SmolLM2-360M
