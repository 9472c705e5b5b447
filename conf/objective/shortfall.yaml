# The chance that net loss passes objective.threshold.
name: shortfall
