# Jobs side by side on this machine. Needs the `sweep` extra.
defaults:
  - joblib

n_jobs: 2
