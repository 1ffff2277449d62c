#!/bin/bash
# Usage: sbatch job.slurm CONFIG DIR. If the job runs out of time, submit it again: it resumes.
#SBATCH --job-name=soblike
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=02:00:00

# mpi4py must be built against the cluster's own MPI library.
srun soblike preprocess "$1" -o "$2" --threads "$SLURM_CPUS_PER_TASK"
