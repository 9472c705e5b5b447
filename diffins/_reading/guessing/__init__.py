"""The likely settings for files that nobody has described yet. Only `diffins inspect` guesses; training never does."""

from .roles import guessed_settings
from .sample import FileSample, outcomes_sample, weather_samples

__all__ = ["FileSample", "guessed_settings", "outcomes_sample", "weather_samples"]
