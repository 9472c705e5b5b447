"""The likely settings for files that nobody has described yet. Only `diffins inspect` guesses; training never does."""

from .roles import guessed_settings
from .sample import FileSample, sample_of

__all__ = ["FileSample", "guessed_settings", "sample_of"]
