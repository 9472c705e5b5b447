# A ramp between two percentiles of each zone's index.
name: percentile
