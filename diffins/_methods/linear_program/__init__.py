"""Velarde's linear program: stated once, solved directly or as a differentiable layer."""

from .layer import LPLayer
from .program import Solution, solve

__all__ = ["LPLayer", "Solution", "solve"]
