#!/usr/bin/env bash
# Sets up .venv and regenerates the paper's tables and figures in runs/paper.
# Arguments go to `python -m paper`: --out DIR, --quick, --seed N.
set -euo pipefail
source "$(dirname "$0")/env.sh"
PYTHONPATH="$ROOT" exec python -m paper "$@"
