"""A sheet with every kind of cover, and a plain calculation of it that shares no code with the package."""

import itertools

import numpy as np
import pandas as pd

SHEET = """\
title: Maize <cover>
season: [1 April, 30 September]
sum_insured: 800
currency: USD
cap: 160
covers:
  - name: Dry sowing
    measure: total
    of: rain
    from: 1 May
    to: 20 June
    pays: below
    strike: 100
    exit: 20
    limit: 80
  - name: Downpour
    measure: wettest days
    days: 3
    from: 06-01
    to: 07-15
    strike: 40
    rate: 0.5
    limit: 30
  - name: Dry spell
    measure: longest spell
    of: rain
    below: 2.5
    from: 15 June
    to: 31 August
    strike: 18
    exit: 18
    limit: 5%
  - name: Heat
    measure: degree days
    of: tmax
    above: 31
    from: 15 June
    to: 31 July
    strike: 30
    exit: 90
    rate: 2
  - name: Cool nights
    measure: days
    of: tmin
    below: 12
    from: 1 June
    to: 30 June
    strike: 5
    exit: 15
    limit: 20
  - name: Warm August
    measure: mean
    of: tmin
    from: 1 August
    to: 31 August
    pays: above
    strike: 17
    exit: 21
    limit: 25
"""
OF_ZONES = {"coordinates": ["lat", "lon"]}


def slow_values(season):
    """From one zone's rows in one year."""

    def days(name, first, last):
        day = season.date.dt.strftime("%m-%d")
        return season[name][(day >= first) & (day <= last)]

    dry = itertools.groupby(days("rain", "06-15", "08-31") < 2.5)
    return [
        days("rain", "05-01", "06-20").sum(),
        days("rain", "06-01", "07-15").rolling(3).sum().max(),
        max((len(list(run)) for is_dry, run in dry if is_dry), default=0),
        (days("tmax", "06-15", "07-31") - 31).clip(lower=0).sum(),
        (days("tmin", "06-01", "06-30") < 12).sum(),
        days("tmin", "08-01", "08-31").mean(),
    ]


def slow_money(season):
    dry, downpour, spell, heat, cool, warm = slow_values(season)
    paid = np.interp(dry, [20, 100], [80, 0]) + np.interp(downpour, [40, 100], [0, 30]) + 40 * (spell >= 18)
    paid += np.interp(heat, [30, 90], [0, 120]) + np.interp(cool, [5, 15], [0, 20]) + np.interp(warm, [17, 21], [0, 25])
    return min(paid, 160)


def slow_history(weather):
    rows = [
        (zone, year, slow_money(own) / 800) for (zone, year), own in weather.groupby(["zone", weather.date.dt.year])
    ]
    return pd.DataFrame(rows, columns=["zone", "period", "payout"])


def edited(*changes):
    text = SHEET
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def written(folder, text=SHEET, **tables):
    for name, content in tables.items():
        (folder / f"{name}.csv").write_text(content)
    (folder / "sheet.yaml").write_text(text + "".join(f"{name}: {name}.csv\n" for name in tables))
    return folder / "sheet.yaml"
