#!/usr/bin/env bash
# Sets up .venv and runs the tests. Arguments go to pytest: `-m slow FILE` runs a file's long ones.
set -euo pipefail
EXTRAS=test
source "$(dirname "$0")/env.sh"
cd "$ROOT"
exec python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
