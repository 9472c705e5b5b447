# Train the predictor and the contracts together.
name: joint
