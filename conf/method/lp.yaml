# Fit the predictor by least squares, then solve Velarde's LP with method.solver.
name: lp
