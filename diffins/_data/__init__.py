"""The panel: checked rows as dense arrays, with its trends, splits and clusters, and the built-in example."""
