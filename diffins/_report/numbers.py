"""Numbers as a reader wants them."""


def number(value: float | None, digits: int = 3) -> str:
    if value is None or value != value:
        return "–"
    if 1e3 <= abs(value) < 1e6:
        return f"{value:,.0f}".replace("-", "−")
    words = {1e12: " tn", 1e9: " bn", 1e6: " m"}
    unit = next((unit for unit in words if unit <= abs(value) < 1e15), 1.0)
    rounded = float(f"{value / unit:.{digits}g}")
    return f"{rounded:zg}{words.get(unit, '')}".replace("-", "−")


def percent(value: float | None) -> str:
    return "–" if value is None or value != value else f"{value:z.1%}".replace("-", "−")
