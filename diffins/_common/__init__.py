"""What every other folder may use: errors, and arithmetic on masks and kinks."""
