#!/bin/bash
# A job array to adapt, for what `bilatdask submit --parts` does not cover:
#
#   sbatch --array=1-100 deploy/slurm/array.sbatch job.toml
#
# If any part is cut short, submit the whole array again: finished regions are kept.
#SBATCH --job-name=bilatdask
#SBATCH --array=1-16
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --output=bilatdask-%A-%a.log

exec bilatdask run "$1" --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" \
    --cluster threads --workers "$SLURM_CPUS_PER_TASK"
