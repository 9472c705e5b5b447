"""How well a design does, in sample and on periods that it has not seen."""

from .held_out import HeldOut, fit_and_hold_out
from .summary import Results, evaluate

__all__ = ["HeldOut", "Results", "evaluate", "fit_and_hold_out"]
