"""The template environment that every page shares. It escapes all that it is given."""

import base64

import jinja2

from .numbers import number, percent


def environment() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters |= {"number": number, "percent": percent, "image": _image}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False, "allow_nan": False}
    return templates


def _image(svg: bytes) -> str:
    # As an image, a figure can neither restyle the page nor run a script.
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
