"""The insurer's side: pooling, reinsurance and solvency, after Porth (2011)."""
