# The same submission path as `slurm`, run as local processes, for trying a sweep out. Needs the `sweep` extra.
defaults:
  - submitit_local

timeout_min: 60
