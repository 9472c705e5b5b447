# Random search on the exact objective, averaged over predictor.bags seeds.
name: mars
iterations: 500 # how long it searches
max_cells: 200000 # the most observations that it accepts
