"""report.html."""

import jinja2

from .._run.folder import Contents
from .._table import read_own_csv

_PAGE = """<!doctype html><meta charset="utf-8"><title>diffins run</title>
{% for part in ("held_out", "train") if metrics[part] %}<h2>{{ part }}</h2><table>
{% for name, value in metrics[part].items() %}<tr><th>{{ name }}<td>{{ value }}{% endfor %}</table>{% endfor %}
{% for note in metrics.notes %}<p>{{ note }}{% endfor %}<h2>Contracts</h2>{{ contracts | safe }}"""


def render(contents: Contents) -> bytes:
    tables = (name for name in contents.names if name.endswith(".csv") and name != "held_out.csv")
    contracts = "".join(read_own_csv(contents.read(name)).head(5000).to_html(index=False) for name in tables)
    page = jinja2.Environment(autoescape=True).from_string(_PAGE)
    return page.render(metrics=contents.json("metrics.json"), contracts=contracts).encode()
