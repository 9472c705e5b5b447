"""Whole jobs, from a user's arguments to a published folder."""
