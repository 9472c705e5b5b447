"""The likely settings for files that nobody has described yet. Only `diffins inspect` guesses; training never does."""

from .roles import guessed_settings
from .sample import Sample, sample_of

__all__ = ["Sample", "guessed_settings", "sample_of"]
