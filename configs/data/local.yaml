# Your own files. The other choices of `data` start from these values; docs/data.md explains each.
name: local
files: null  # a file, folder, glob or URL, or a list of them
validation_files: null  # null holds out a share of the training documents
validation_documents: 2048  # at most this many are held out
stream: null  # read parquet in place; null does so from 256 MiB

repo: null
subset: null
split: train
revision: main

mix: null  # several sources, by shares of tokens: [{files: a/, weight: 3}, {repo: o/n, weight: 1}]

text_column: text  # or a column of chats; without a `text`, one called `messages` serves
format: null  # null goes by the file's name
encoding: null  # of files that are not Unicode, such as cp1252
text_unit: file  # one document of a text file: file, paragraph or line
csv_quotes: true
section_chars: null  # longer documents are cut; null goes by the size of the corpus

tokenizer: null  # a hub model or a folder; null trains a BPE
vocab_size: 4096  # of that BPE

lanes: 128  # places in the data that a batch draws from

# These may change when a run resumes.
endpoint: null
retries: 10
backoff: 1.0
timeout: 20.0
connections: 8
prefetch: 8
