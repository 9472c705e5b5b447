# Random search on the exact objective, for method.iterations, averaged over predictor.bags seeds.
name: mars
