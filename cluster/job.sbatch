#!/usr/bin/env bash
# What cluster/submit runs on a node. Load any modules that surfbayes or Apptainer needs here.
# The arguments are the array's labels as one word (empty for the group job), then the command.
set -euo pipefail
read -ra labels <<<"$1"
shift
[ ${#labels[@]} -eq 0 ] || set -- "$@" --participant-label "${labels[SLURM_ARRAY_TASK_ID]}"
exec "$@"
