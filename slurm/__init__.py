"""Templates for sbatch, cluster profiles, and a one-node SLURM to rehearse on."""
