"""One of two processes on loopback. It tries each case in turn, and prints what came of it."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
from helpers import COLUMNS, DAILY, NO_FOLDS, daily_tables

import diffins
from diffins._model.index import regions
from diffins._runtime import hosts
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
    compute, said, sizes = {"coordinator": f"127.0.0.1:{port}", "processes": 2, "process": number}, {}, []
    (table,), usual = cases()["default"]

    def attempt(name, *tables, **settings):
        try:
            said[name] = diffins.train(*tables, compute=compute, **settings).metrics
        except (diffins.DiffinsError, Interruption) as error:
            said[name] = repr(error)

    gathered = hosts.Hosts.gathered
    hosts.Hosts.gathered = lambda self, tree: sizes.extend(map(np.shape, jax.tree.leaves(tree))) or gathered(self, tree)
    regions.Regions.sampled_sites, run.DRIVER_CELLS = SAMPLED_SITES, 300
    for name, (tables, settings) in cases().items():
        attempt(name, *tables, **settings, out=f"{name}{number}")
    exchanged = sorted({int(length) for shape in sizes for length in shape})
    attempt("finished", table, **usual, out=f"default{number}", resume=True)
    attempt("taken", table, **usual, out=f"default{number}")
    attempt("other settings", table, **usual, seed=number)
    attempt("other table", table.assign(loss=table.loss * (1 - 0.1 * number)), **usual)
    attempt("bad table", table.drop(columns=["loss"] * number), **usual)

    save = hosts.Hosts.joined_on_first

    def interrupted(self, tree):
        if number == 1:
            raise Interruption
        return save(self, tree)

    hosts.Hosts.joined_on_first = interrupted
    attempt("interrupted", table, **usual, out=f"again{number}")
    said["checkpoints"] = len(list(Path(f"again{number}").rglob("*.npz")))
    hosts.Hosts.joined_on_first, steps = save, []
    attempt("resumed", table, **usual, out=f"again{number}", resume=True, callback=steps.append)
    said["steps repeated"] = len(steps)

    said["exchanged"] = exchanged
    print(json.dumps(said))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
