"""The models that turn features into a predicted loss."""

from .base import AbstractPredictor, FirstFit

__all__ = ["AbstractPredictor", "FirstFit"]
