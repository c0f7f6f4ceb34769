# Your own files: data=local data.files=PATH. docs/data.md explains the other keys.
name: local
