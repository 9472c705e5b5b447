"""Where a job runs, and how it tells of its progress."""
