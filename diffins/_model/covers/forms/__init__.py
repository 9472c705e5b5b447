"""The ways in which a series, a window and a threshold make a cover's value. Each file holds one."""

from .base import Form, SheetCells
from .count import CountForm
from .daily import DailyForm
from .mean import MeanForm
from .total import TotalForm

__all__ = ["FORMS", "Form", "SheetCells"]

FORMS: dict[str, Form] = {form.name: form for form in (DailyForm(), CountForm(), TotalForm(), MeanForm())}
