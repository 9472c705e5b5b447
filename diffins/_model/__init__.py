"""What is designed and how it is judged: predictors, objectives, contracts, prices and the exact limits."""
