#!/usr/bin/env bash
# A job that can be killed and started again. Usage: batch_job.sh INPUT FOLDER
# Its heatmap needs the plot extra.
# Slurm reads the next lines if you submit this file with sbatch; a shell ignores them.
#SBATCH --gpus=1
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

input=${1:?name a file, a glob or a folder of Parquet files}
folder=${2:?name a folder for the results}
mkdir -p "$folder"

ctgpu devices
ctgpu columns "$input" > "$folder/columns.csv"
ctgpu screen "$input" --checkpoint "$folder/checkpoint" \
    -o "$folder/results.parquet" --plot "$folder/heatmap.png"
