#!/usr/bin/env bash
# Sets up .venv and finds the regulator's best ten-knot penalty, from equal weights.
set -euo pipefail
source "$(dirname "$0")/env.sh"
out="$ROOT/runs/ten-knots-$(date +%Y%m%d-%H%M%S)"
exec deepbsde-pa optimize "$ROOT/deepbsde_pa/examples/ten-knots.toml" --equal-start --out "$out" "$@"
