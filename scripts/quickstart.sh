#!/usr/bin/env bash
# Installs into .venv if need be, then trains the quickstart. Arguments go to the trainer: quickstart.sh train.steps=200
set -eo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
exec python "$root/train.py" "$@"
