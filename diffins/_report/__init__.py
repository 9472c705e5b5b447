"""report.html: one self-contained page, made from a result's files alone."""

import base64

import jinja2

from .. import __version__
from .._store.folder import Contents
from .numbers import number, percent


def render(contents: Contents) -> bytes:
    # The pages draw with Matplotlib, which work that writes no report need not wait for.
    from .run_page import run_page
    from .table_pages import comparison_page, study_page

    pages = {"run": run_page, "comparison": comparison_page, "study": study_page}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"number": number, "percent": percent, "image": _image}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False, "allow_nan": False}
    page = environment.get_template(f"{contents.kind}.html").render(
        pages[contents.kind](contents),
        version=__version__,
        manifest=contents.manifest,
        metrics=contents.json("metrics.json"),
        config=contents.read("config.yaml").decode(),
    )
    return page.encode()


def _image(svg: bytes) -> str:
    # As an image, a figure can neither restyle the page nor run a script.
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
