"""The built-in network on dated weather: its inputs, its layers, its join with a ridge, and its checkpoints."""
