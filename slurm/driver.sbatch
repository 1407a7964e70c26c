#!/usr/bin/env bash
# The driver as a SLURM job. It submits its workers as further jobs, as the profile says.
# `gridworth submit` fills this script in. To use it by hand, edit the directives, and then:
#
#     sbatch driver.sbatch STUDY --cluster PROFILE --out DIR
#
#SBATCH --job-name=gridworth-driver
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=12:00:00
#SBATCH --output=gridworth-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@300

# SLURM sends USR1 before the wall time, and the driver then saves and requeues itself.
# The signal reaches it only through exec, and must do no harm before it is ready.
trap '' USR1

# Modules and environment:

exec gridworth run "$@"
