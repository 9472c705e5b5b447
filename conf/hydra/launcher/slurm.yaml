# A Slurm array with one GPU for each job. Needs the `sweep` extra; set hydra.launcher.partition for your cluster.
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
timeout_min: 60
array_parallelism: 16
max_num_timeout: 3  # a job that runs out of time is requeued, and continues from its checkpoints
