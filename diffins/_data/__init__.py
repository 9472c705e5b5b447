"""From files to a panel: reading, trends, splits, neighbours, clusters and the built-in example."""
