#!/usr/bin/env bash
# Runs the slow tests, two files at a time. Each file has a process of its own, since TensorFlow
# never frees compiled code. Arguments go to pytest.
set -euo pipefail
EXTRAS=test
source "$(dirname "$0")/env.sh"
cd "$ROOT"
grep -rl "mark.slow" tests --include "*.py" | sort -r | xargs -P 2 -I FILE python -m pytest -q -m slow "$@" FILE
