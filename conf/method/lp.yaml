# Fit the predictor by least squares, then solve Velarde's LP.
name: lp
solver: clarabel # or highs
max_cells: 200000 # the most observations that it accepts
