"""How well a design does, in sample and on periods that it has not seen."""

from .held_out import HeldOut, hold_out, hold_out_each
from .summary import Results, evaluate

__all__ = ["HeldOut", "Results", "evaluate", "hold_out", "hold_out_each"]
