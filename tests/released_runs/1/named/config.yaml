model:
  layers: 1
  hidden_size: 16
  heads: 4
  kv_heads: null
  intermediate_size: 32
  vocab_size: null
  gated: true
  activation: relu
  tie_embeddings: true
  rope_theta: 10000.0
  norm_eps: 1.0e-05
  init_std: 0.02
data:
  name: local
  files: text.jsonl
  validation_files: null
  validation_documents: 2048
  stream: null
  repo: null
  subset: null
  split: train
  revision: main
  text_column: text
  format: null
  encoding: null
  text_unit: file
  csv_quotes: true
  section_chars: null
  tokenizer: null
  vocab_size: 260
  lanes: 128
  endpoint: null
  retries: 10
  backoff: 1.0
  timeout: 20.0
  connections: 8
  prefetch: 8
train:
  steps: 6
  seq_len: 8
  batch_size: 16
  micro_batch_size: 16
  seed: 0
  init_from: null
  mask_documents: false
  lr: 0.002
  final_lr: 0.0
  warmup_steps: 1
  beta1: 0.9
  beta2: 0.95
  eps: 1.0e-08
  weight_decay: 0.1
  clip_norm: 1.0
  validate_every: 200
  validation_tokens: 65536
  device: cpu
  dtype: fp32
  compile: false
  activation_checkpointing: false
  shard_size: null
  timeout_minutes: 10.0
  dry_run: false
sparsity:
  l1: 0.00042
  l1_scale: 64.0
  warmup_start: 0
  warmup_steps: 6
  reinit: 0.0
  target: null
  target_steps: null
kernels:
  backend: auto
parallel: ddp
checkpoint:
  every: 2
  keep: 3
eval:
  tasks: []
  limit: null
  data_dir: null
  batch_size: 16
  num_fewshot: null
  max_length: null
wandb:
  mode: disabled
  project: sparse-llm
  entity: null
run:
  name: small
  dir: named
