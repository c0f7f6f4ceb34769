# The paper's data: the deduplicated FineWeb-Edu of the SmolLM corpus, streamed.
name: fineweb_edu_dedup
repo: HuggingFaceTB/smollm-corpus
subset: fineweb-edu-dedup
stream: true
tokenizer: HuggingFaceTB/SmolLM2-360M
