"""The risk measures that a design can minimise."""

from .base import AbstractObjective, NetLosses

__all__ = ["AbstractObjective", "NetLosses"]
