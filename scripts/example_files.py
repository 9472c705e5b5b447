"""Write the made-up raw files of docs/tutorials/worked-example.md: python scripts/example_files.py FOLDER"""

import sys
from pathlib import Path

import diffins

DISTRICTS = ["Alder", "Beech", "Cedar", "Elm", "Fir", "Hazel", "Larch", "Maple", "Oak", "Pine", "Rowan", "Yew"]


def write(folder: Path) -> None:
    outcomes, daily = diffins.synthetic_daily(zones=len(DISTRICTS), periods=61)
    names = dict(zip(outcomes.zone.unique(), DISTRICTS, strict=True))
    last = outcomes.period.max()  # its weather is the new season, and its yields are not known yet

    past = outcomes[outcomes.period < last].assign(district=outcomes.zone.map(names))
    past["yield"] = ((2000 + 25 * (past.period - past.period.min())) * (1 - past.loss)).round().astype(int).astype(str)
    table = past.round(2).pivot(index=["district", "lat", "lon"], columns="period", values="yield")
    table[last - 1] += " p"
    table.iloc[0, 0] = ":"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "yields.csv").write_text(f"Maize yield in kg/ha (made-up figures)\n{table.to_csv()}Source: diffins\n")

    for (zone, is_new), own in daily.groupby(["zone", daily.date.dt.year == last]):
        path = folder / ("new_season" if is_new else "weather") / f"{names[zone]}.csv"
        path.parent.mkdir(exist_ok=True)
        own.drop(columns="zone").to_csv(path, index=False)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
