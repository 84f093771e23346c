#!/usr/bin/env bash
# Runs the slow tests, in two processes at a time. Each takes only two files, since TensorFlow
# never frees compiled code. Arguments go to pytest.
set -euo pipefail
EXTRAS=test
source "$(dirname "$0")/env.sh"
cd "$ROOT"
grep -rl "mark.slow" tests --include "*.py" | sort -r | xargs -P 2 -n 2 python -m pytest -q -m slow "$@"
