# surfbayes BIDS_DIR OUTPUT_DIR participant --use-plugin cluster/slurm.yml
# Each step becomes a Slurm job, which asks for one core and the memory that the step needs.
plugin: SLURM
plugin_args:
  sbatch_args: --time=01:00:00  # add your --partition and --account
  max_jobs: 50
