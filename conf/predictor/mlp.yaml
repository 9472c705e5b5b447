# A linear index plus a small network; see predictor.width and predictor.depth.
name: mlp
