"""Gridded weather, reduced to a table with a row for each zone and date. Memory follows the zones, not the grid."""

from .reading import read_grids

__all__ = ["read_grids"]
