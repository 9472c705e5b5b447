"""Run folders: writing them safely, and opening them again."""

from .run import Run, load

__all__ = ["Run", "load"]
