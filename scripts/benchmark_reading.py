"""The part of benchmark.py that times the reading of dated weather, through diffins inspect."""

import subprocess
import sys
from pathlib import Path

from benchmark_commands import at_once

SETTINGS = ["data.season=[04-01,09-30]", "data.coordinates=[lat,lon]"]
# Each in a process of its own, since a child's peak memory starts from its parent's.
WRITE_COPIES = """
import sys, pandas, pyarrow, pyarrow.compute, pyarrow.csv, pyarrow.parquet
folder, out, copies = sys.argv[1], sys.argv[2], int(sys.argv[3])
daily, stations = pyarrow.parquet.read_table(f"{folder}/us_daily.parquet"), pandas.read_csv(f"{folder}/us_stations.csv")
daily = daily.set_column(1, "date", daily["date"].cast(pyarrow.date32()))
daily = daily.set_column(0, "station", daily["station"].cast(pyarrow.string())).replace_schema_metadata()
plain = pyarrow.csv.WriteOptions(quoting_style="none")
is_csv = out.endswith(".csv")
kind, options = (pyarrow.csv.CSVWriter, {"write_options": plain}) if is_csv else (pyarrow.parquet.ParquetWriter, {})
with kind(out, daily.schema, **options) as writer:
    for copy in range(copies):
        ids = pyarrow.compute.binary_join_element_wise(daily["station"], str(copy), "")
        writer.write_table(daily.set_column(0, "station", ids))
moved = (stations.assign(station=stations.station + str(n), lat=stations.lat + n / 50) for n in range(copies))
pandas.concat(moved).to_csv(f"{out}.stations", index=False)
"""
WRITE_GRID = """
import sys, netCDF4, numpy
out, side = sys.argv[1], int(sys.argv[2])
with netCDF4.Dataset(out, "w") as file:
    axes = {"time": numpy.arange(3652), "lat": numpy.linspace(35, 50, side), "lon": numpy.linspace(-105, -80, side)}
    for name, values in axes.items():
        file.createDimension(name, len(values))
        file.createVariable(name, "f8", name)[:] = values
    file["time"].units = "days since 2001-01-01"
    rain = file.createVariable("rain", "f4", tuple(axes))
    rain.units = "mm"
    for day in range(3652):
        rain[day] = numpy.random.default_rng(day).exponential(3, (side, side))
"""


def table(dated: Path | None, folder: Path) -> None:
    if dated is None:
        print("Skipped: it needs --dated.")
        return
    outcomes = (dated / "corn_belt.parquet").resolve()

    def show(label: str, weather: Path, *words: str) -> None:
        cost = at_once(["inspect", outcomes, weather, *SETTINGS, *words])
        print(
            f"| {label} | {weather.stat().st_size / 1e9:.2f} | {cost.seconds:.0f} | {cost.peaks[0]:.1f} |", flush=True
        )
        weather.unlink()

    print("| weather | GB on disk | seconds | peak GB |\n|---|---|---|---|")
    for suffix in ("parquet", "csv"):
        for copies in (1, 10):
            subprocess.run(
                [sys.executable, "-c", WRITE_COPIES, dated, out := folder / f"daily.{suffix}", str(copies)], check=True
            )
            show(f"{copies} × us_daily, {suffix}", out, f"data.stations={out}.stations")
    for side in (100, 316):
        subprocess.run([sys.executable, "-c", WRITE_GRID, out := folder / "grid.nc", str(side)], check=True)
        show(f"ten years of days on {side} × {side} cells", out)
