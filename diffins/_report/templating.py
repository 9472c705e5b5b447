"""The template environment that every page shares, and its formats for numbers. It escapes all that it is given."""

import base64

import jinja2


def environment() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters |= {"number": number, "percent": percent, "image": _image}
    templates.filters["sentence"] = lambda text: text[:1].upper() + text[1:]
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False, "allow_nan": False}
    return templates


def _image(svg: bytes) -> str:
    # As an image, a figure can neither restyle the page nor run a script.
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def number(value: float | None, digits: int = 3) -> str:
    if value is None or value != value:
        return "–"
    if 1e3 <= abs(value) < 1e6:
        return f"{value:,.0f}".replace("-", "−")
    words = {1e12: " tn", 1e9: " bn", 1e6: " m"}
    unit = next((unit for unit in words if unit <= abs(value) < 1e15), 1.0)
    rounded = float(f"{value / unit:.{digits}g}")
    return f"{rounded:zg}{words.get(unit, '')}".replace("-", "−")


def money(amount: float) -> str:
    return f"{amount:,.2f}".removesuffix(".00") if amount >= 1 or not amount else f"{amount:.3g}"


def percent(value: float | None) -> str:
    return "–" if value is None or value != value else f"{value:z.1%}".replace("-", "−")
