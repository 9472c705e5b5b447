"""The term sheet: a run's contracts spelt out in raw units, as JSON, as pages and as a workbook."""
