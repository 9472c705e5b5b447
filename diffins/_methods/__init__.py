"""The ways to find an index and its contracts."""
