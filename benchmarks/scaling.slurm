#!/bin/bash
# Weak scaling at the paper's 120,000 cells a rank. Submit it once for each size, as in
#   for nodes in 1 8 64 288; do sbatch --nodes=$nodes benchmarks/scaling.slurm; done
# For strong scaling, replace the option with --cells 5.7e6.
#SBATCH --job-name=cut-scaling
#SBATCH --ntasks-per-node=48
#SBATCH --time=00:30:00

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
srun python benchmarks/scaling.py --cells-per-rank 120000 >>scaling.jsonl
