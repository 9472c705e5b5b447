"""Time whole commands, single steps and growing panels: python scripts/benchmark.py [PART ...]

It runs on whatever device JAX finds. Each measurement has a process of its own, so compile times and peak memory
are not shared. Leave the machine otherwise idle.
"""

import argparse
import compileall
import tempfile
from functools import partial
from pathlib import Path

import benchmark_commands as commands
import benchmark_fit as fits
import benchmark_minibatch as minibatch
import benchmark_reading as reading
import jax
from timing import apart


def devices() -> str:
    return f"{jax.device_count()} × {jax.devices()[0].device_kind}"


def pool(claims: Path | None, folder: Path) -> None:
    if claims is None:
        print("Skipped: it needs --claims.")
        return
    for search in ("gradient", "genetic"):
        spent, (memory,) = commands.at_once(
            ["pool", claims.resolve(), f"pool.search={search}", f"out={folder}/{search}"]
        )
        print(f"All nine models, with the {search} search: {spent:.0f} s, {memory:.1f} GB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = "lp, lp_folds, step, minibatch, growth, batch, reading, corn, belt, large, hosts, together, sweep or pool"
    parser.add_argument("parts", nargs="*", metavar="PART", help=names)
    parser.add_argument("--table", type=Path, help="zone, period, loss and predicted, to time against method=lp")
    parser.add_argument("--earlier", type=Path, help="a checkout of another commit, to time whole runs beside")
    parser.add_argument("--corn", type=Path, help="the national corn table")
    parser.add_argument("--dated", type=Path, help="the folder of corn_belt.parquet and its stations' daily weather")
    parser.add_argument("--claims", type=Path, help="a table for diffins pool")
    options = parser.parse_args()
    for checkout in filter(None, (commands.CHECKOUT, options.earlier)):  # as an install does
        compileall.compile_dir(checkout / "diffins", quiet=1)
    print("Device:", apart(devices)[0])
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "step": fits.step,
            "minibatch": partial(apart, minibatch.table),
            "growth": fits.growth,
            "batch": partial(apart, fits.batch),
            "lp": partial(commands.against_lp, options.table, Path(scratch), 0),
            "lp_folds": partial(commands.against_lp, options.table, Path(scratch), 5),
            "reading": partial(reading.table, options.dated, Path(scratch)),
            "corn": partial(commands.corn, options.corn, options.earlier, Path(scratch)),
            "belt": partial(commands.corn_belt, options.dated, options.earlier, Path(scratch)),
            "large": partial(commands.large, options.earlier, Path(scratch)),
            "hosts": partial(commands.large, None, Path(scratch), hosts=2),
            "together": partial(commands.side_by_side, Path(scratch)),
            "sweep": partial(commands.sweep, options.corn, Path(scratch)),
            "pool": partial(pool, options.claims, Path(scratch)),
        }
        if unknown := set(options.parts) - set(parts):
            parser.error(f"there is no part {unknown.pop()}")
        for name in options.parts or parts:
            print(f"\n## {name}\n", flush=True)
            parts[name]()


if __name__ == "__main__":
    main()
