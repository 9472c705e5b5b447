"""A sheet with every step of a cover, and a plain calculation of it that shares no code with the package."""

import itertools
from functools import cache

import numpy as np
import pandas as pd

PRODUCT = """\
season: [1 January, 31 May]
percentiles: interpolated
franchise: 12%
cap: 45%
covers:
  - {name: Rainy, measure: days, of: rain, at least: 2.5, from: 1 February, to: 15 March,
     pays: more than, strike: 10, exit: 10, limit: 2%}
  - {name: Dekads, measure: total, ignore days below: 1, day cap: 18, dekad cap: 25, month cap: 60,
     from: 5 February, to: 20 April, pays: below, strike: p40, exit: p0, limit: 8%, least payout: 2%}
  - name: Sowing
    measure: total
    starts after: {measure: total, above: 50, from: 1 February, to: 25 February, else: 1 March}
    from: day 3
    to: day 37
    pays: below
    ramps: [{at: 90, payout: 0}, {at: 60, payout: 2%}, {at: 60, payout: 3%}, {at: 20, payout: 9%}]
  - name: Spells
    measure: longest spell
    of: rain
    at most: 2.5
    from: 15 January
    to: 30 April
    pays for: each event
    steps: [{at: 10, payout: 1%}, {at: 15, payout: 3%}]
    limit: 6%
  - {name: Storms, measure: wettest days, days: 3, from: 20 February, to: 10 April, pays for: each event,
     strike: 20, rate: 0.1%, event limit: 3%, limit: 7%}
  - name: Months
    measure: total
    parts:
      - {from: 1 February, to: 29 February, as: percent of normal, value cap: 125, weight: 20%}
      - {from: 1 March, to: 31 March, as: percent of normal, normal: 70, value floor: 50%, weight: 0.8}
      - {measure: days, of: tmax, above: 24, from: 1 March, to: 31 March, excess over: 2, weight: -1}
    round to: 5
    pays: less than
    steps: [{at: 80, payout: 2%}, {at: 60, payout: 5%}]
  - name: Warmth
    measure: total
    formula: (1.8 * max(tmin - 4.4, 0) + 3.33 * (tmax - 10) - 0.084 * (tmax - 10)^2) / 2 - 3 * (rain >= 5)
    starts on: {days: 2, of: tmax, at least: 46, from: 20 February, to: 10 March, else: 5 March}
    ends before: {of: tmin, at most: 1, from: 1 April, to: 31 May}
    from: day 1
    to: day 70
    as: z-score
    pays: below
    strike: -0.3
    exit: -2
    limit: 6%
  - {name: Harvest, measure: driest days, days: 5, from: 25 February, to: 6 March, pays: above,
     strike: 3, exit: 20, limit: 4%}
"""


@cache
def product_weather():
    """Readings with one decimal, so that many lie on a threshold."""
    dates, random = pd.date_range("1990-01-01", "2019-12-31"), np.random.default_rng(0)
    rows = pd.DataFrame({"zone": ["A", "B", "C"]}).merge(pd.DataFrame({"date": dates[dates.month <= 5]}), "cross")
    rain = (random.random(len(rows)) < 0.35) * random.gamma(1.0, 13.0, len(rows)).round() / 2
    tmin = random.normal(9, 4, len(rows)).round(1)
    return rows.assign(rain=rain, tmin=tmin, tmax=(tmin + random.uniform(6, 16, len(rows))).round(1))


def _best_apart(due, length):
    """The most that events can pay if no two lie within `length` days, by trying with and without the first."""
    best = cache(lambda n: 0.0 if n >= len(due) else max(best(n + 1), due[n] + best(n + length)))
    return best(0)


def _season(rows):
    year, rows = rows.date.dt.year.iloc[0], rows.set_index("date")
    day = rows.index.strftime("%m-%d")

    def between(first, last):
        return rows[(day >= first) & (day <= last)]

    def first_or(flags, otherwise, delay=0):
        return flags.idxmax() + pd.Timedelta(days=delay) if flags.any() else pd.Timestamp(f"{year}-{otherwise}")

    rain = between("02-05", "04-20").rain
    rain = rain.where(rain >= 1, 0).clip(upper=18)
    dekads = rain.groupby([rain.index.month, np.minimum((rain.index.day - 1) // 10, 2)]).sum().clip(upper=25)
    sown = first_or(between("02-01", "02-25").rain.cumsum() > 50, "03-01", delay=1)
    spells = [len(list(run)) for is_dry, run in itertools.groupby(between("01-15", "04-30").rain <= 2.5) if is_dry]
    storms = between("02-20", "04-10").rain.rolling(3).sum().dropna()
    grown = rows[first_or(between("02-20", "03-10").tmax.rolling(2).sum().round(6) >= 46, "03-05") :][:70]
    grown = grown[grown.index < first_or(between("04-01", "05-31").tmin <= 1, "12-31")]
    by_day = 3.33 * (grown.tmax - 10) - 0.084 * (grown.tmax - 10) ** 2
    return {
        "Rainy": 0.02 * ((between("02-01", "03-15").rain >= 2.5).sum() > 10),
        "dekads": dekads.groupby(level=0).sum().clip(upper=60).sum(),
        "sowing": rows.rain[sown:][2:37].sum(),
        "Spells": min(sum(0.03 if n >= 15 else 0.01 * (n >= 10) for n in spells), 0.06),
        "Storms": min(_best_apart(tuple(np.interp(storms, [20, 50], [0, 0.03])), 3), 0.07),
        "february": between("02-01", "02-29").rain.sum(),
        "march": between("03-01", "03-31").rain.sum(),
        "hot": (between("03-01", "03-31").tmax > 24).sum(),
        "warmth": ((1.8 * (grown.tmin - 4.4).clip(lower=0) + by_day) / 2 - 3 * (grown.rain >= 5)).sum(),
        "Harvest": np.interp(between("02-25", "03-06").rain.rolling(5).sum().min(), [3, 20], [0, 0.04]),
    }


def _zone(rows):
    x = pd.DataFrame([_season(own) for _, own in rows.groupby(rows.date.dt.year)])
    due = np.interp(x.dekads, [x.dekads.min(), x.dekads.quantile(0.4)], [0.08, 0])
    x["Dekads"] = np.where(due > 0, due.clip(0.02), 0)
    x["Sowing"] = np.where(
        x.sowing <= 60, np.interp(x.sowing, [20, 60], [0.09, 0.03]), np.interp(x.sowing, [60, 90], [0.02, 0])
    )
    months = 0.2 * (100 * x.february / x.february.mean()).clip(upper=125) + 0.8 * (100 * x.march / 70).clip(lower=50)
    months = 5 * np.floor((months - (x.hot - 2).clip(lower=0)) / 5 + 0.5 + 1e-9)
    x["Months"] = np.select([months < 60, months < 80], [0.05, 0.02])
    x["Warmth"] = np.interp((x.warmth - x.warmth.mean()) / x.warmth.std(), [-2, -0.3], [0.06, 0])
    return x[["Rainy", "Dekads", "Sowing", "Spells", "Storms", "Months", "Warmth", "Harvest"]]


@cache
def slow_payouts():
    """What each cover pays, by zone and then by year."""
    return pd.concat([_zone(rows) for _, rows in product_weather().groupby("zone")], ignore_index=True)
