# Fit the predictor by least squares, then train the contracts.
name: two_stage
