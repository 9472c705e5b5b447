"""Learning a few named covers from dated weather: a search for which to keep, then gradients for their terms."""
