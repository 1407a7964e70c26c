"""SLURM: profiles, job scripts, and the jobs that hold the driver and its workers."""
