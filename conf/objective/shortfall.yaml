# The chance that net loss passes a threshold.
name: shortfall
threshold: 0.25 # the net loss that counts as a shortfall
