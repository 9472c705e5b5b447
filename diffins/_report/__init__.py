"""report.html: one self-contained page, made from a result's files alone."""

from typing import TYPE_CHECKING

from .. import __version__

if TYPE_CHECKING:
    from .._store.folder import Contents


def render(contents: "Contents") -> bytes:
    # Work that writes no report need not wait for Matplotlib, nor the process that only draws for anything else.
    from .pages import comparison_page, run_page, study_page
    from .templating import environment

    pages = {"run": run_page, "comparison": comparison_page, "study": study_page}
    kind = "study" if contents.kind == "checkpoint" else contents.kind
    content = pages[kind](contents)
    template = environment().get_template(content.get("template", f"{kind}.html"))
    facts = {"manifest": contents.manifest, "metrics": contents.json("metrics.json"), "version": __version__}
    return template.render(content, **facts, config=contents.read("config.yaml").decode()).encode()
