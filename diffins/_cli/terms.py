"""diffins terms"""

from .._common.errors import count
from .._jobs.run import load, opened_on
from .._jobs.terms import terms
from .arguments import Arguments
from .config import listed


def run(arguments: Arguments) -> None:
    overwrite, zones, out = arguments.switch("overwrite"), arguments.take("zones"), arguments.out
    arguments.out, compute = None, arguments.take_device()
    arguments.refuse_the_rest("terms")
    with opened_on(load(arguments.paths[0]), compute) as opened:
        sheet, folder = terms(opened, out, listed(zones) if zones else None, overwrite)
    size = count(len(sheet["zones"]), "zone")
    files = "index.html, " + "sheet.yaml, " * (sheet["form"] == "sheet") + "terms.json and terms.xlsx"
    print(f"Wrote the terms of {size} to {folder}: see {files}.")
