#!/usr/bin/env bash
# The driver, its scheduler and all workers inside one allocation. The driver starts a worker in each task with srun.
# `gridworth submit` fills this script in for a profile with layout = "allocation". To use it by hand, edit the
# directives, and then:
#
#     sbatch allocation.sbatch STUDY --cluster PROFILE --out DIR
#
#SBATCH --job-name=gridworth-allocation
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --output=gridworth-%j.log
#SBATCH --open-mode=append
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --signal=B:USR1@300

# SLURM sends USR1 before the wall time, and the driver then saves and requeues itself.
# The signal reaches it only through exec, and must do no harm before it is ready.
trap '' USR1

# Modules and environment:

exec gridworth run "$@"
