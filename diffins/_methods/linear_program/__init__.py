"""Velarde's linear program: stated once, solved directly or as a differentiable layer."""
