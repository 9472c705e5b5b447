"""The ways in which a series, a window and a threshold make a cover's value. Each file holds one."""

from .base import Form, SheetCells
from .count import Count
from .daily import Daily
from .mean import Mean
from .total import Total

__all__ = ["FORMS", "Form", "SheetCells"]

FORMS: dict[str, Form] = {form.name: form for form in (Daily(), Count(), Total(), Mean())}
