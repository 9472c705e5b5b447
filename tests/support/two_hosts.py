"""One of two processes on loopback. It tries each case in turn, and prints what came of it."""

import json
import sys
import time
from pathlib import Path

from helpers import COLUMNS, DAILY, NO_FOLDS, daily_tables

import diffins
from diffins._jobs import train
from diffins._methods import training
from diffins._model.index import regions
from diffins._runtime import compiler
from diffins._store import run

SAMPLED_SITES = 30  # fewer than there are, as on a large panel


class Interruption(Exception):
    pass


def cases():
    table = diffins.synthetic_portfolio(zones=106, periods=30).sample(frac=0.9, random_state=0)
    budget = {"max_premium": None, "budget": 2000.0}
    return {
        "default": ((table,), {"data": COLUMNS, "evaluate": {"folds": 2}}),
        "budget": ((table,), {"data": COLUMNS, "evaluate": NO_FOLDS, "pricing": budget, "method": "strike"}),
        "covers": (daily_tables(), {"data": DAILY, "evaluate": NO_FOLDS, "predictor": "covers", "method": "two_stage"}),
    }


def main(number, port):
    compute, said, delays = {"coordinator": f"127.0.0.1:{port}", "processes": 2, "process": number}, {}, []
    (table,), usual = cases()["default"]

    def attempt(name, *tables, **settings):
        try:
            said[name] = diffins.train(*tables, compute=compute, **settings).metrics
        except (diffins.DiffinsError, Interruption) as error:
            said[name] = repr(error)

    compiled = compiler._compiled

    def late_once(signature, arrays):
        """Longer than Gloo waits."""
        time.sleep(35 * (number == 1 and not delays))
        delays.append(signature)
        return compiled(signature, arrays)

    compiler._compiled = late_once
    regions.Regions.sampled_sites, run.DRIVER_CELLS = SAMPLED_SITES, 300
    for name, (tables, settings) in cases().items():
        attempt(name, *tables, **settings, out=f"{name}{number}")
    attempt("finished", table, **usual, out=f"default{number}", resume=True)
    attempt("taken", table, **usual, out=f"default{number}")
    attempt("other settings", table, **usual, seed=number)
    attempt("other table", table.assign(loss=table.loss * (1 - 0.1 * number)), **usual)
    attempt("bad table", table.drop(columns=["loss"] * number), **usual)

    run_files = train.run_files

    def interrupted(*arguments):
        if number == 1:
            raise Interruption
        return run_files(*arguments)

    train.run_files = interrupted
    attempt("interrupted", table, **usual, out=f"again{number}")
    said["checkpoints"] = len(list(Path("again0").rglob("*.npz")))
    train.run_files, steps = run_files, []
    attempt("resumed", table, **usual, out=f"again{number}", resume=True, callback=steps.append)
    said["steps repeated"] = len(steps)

    places = [each.place for each in delays if training.advance.__wrapped__ in each.static[:1]]
    said["zones trained here"] = sorted({(each.own_rows.stop - each.own_rows.start, each.zones) for each in places})
    print(json.dumps(said))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
