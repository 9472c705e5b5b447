"""An insurer's history of liabilities and indemnities, from a claims table or from a trained run."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._common.arrays import ratio
from .._common.errors import InputError, count
from .._data.clusters import k_means
from .._data.panel import Panel
from .._paying.payout_tables import JointSeasons, simulated_seasons, unit_means
from .._reading.insurer import read_claims
from .._reading.table import Source
from .._settings import Claims, PoolSettings
from .._store.run import StoredRun


@dataclass(frozen=True)
class Series:
    """Groups of a book's rows, summed in each year."""

    liability: np.ndarray  # (series, years), 0 where the series has no row
    indemnity: np.ndarray

    @property
    def ratios(self) -> np.ndarray:
        """The loss-cost ratios, with NaN in years without liability."""
        return np.where(self.liability > 0, ratio(self.indemnity, self.liability), np.nan)

    @property
    def mean(self) -> np.ndarray:
        return ratio(np.nansum(self.ratios, axis=1), np.count_nonzero(self.liability, axis=1))

    @property
    def variation(self) -> np.ndarray:
        """The ratios' standard deviation over their mean; 0 with no loss or only one year."""
        squares = np.nansum((self.ratios - self.mean[:, None]) ** 2, axis=1)
        return ratio(np.sqrt(squares / np.maximum(np.count_nonzero(self.liability, axis=1) - 1, 1)), self.mean)


@dataclass(frozen=True)
class Book:
    """Rows with a liability, each of a region, a risk and a year. A risk is what can be ceded: a crop, or a zone."""

    regions: list[str]
    risks: list[str]
    times: np.ndarray  # (years,)
    region: np.ndarray  # (rows,): positions in the three above
    risk: np.ndarray
    year: np.ndarray
    liability: np.ndarray
    indemnity: np.ndarray
    steady: bool = False  # each risk keeps its mean liability, in place of a trend

    def part(self, of_each_risk: np.ndarray) -> "Book":
        share = of_each_risk[self.risk]
        return replace(self, liability=share * self.liability, indemnity=share * self.indemnity)

    @property
    def by_region(self) -> Series:
        return self._summed(self.region, len(self.regions))

    @property
    def by_risk(self) -> Series:
        return self._summed(self.risk, len(self.risks))

    def _summed(self, series: np.ndarray, size: int) -> Series:
        shape = (size, len(self.times))
        cells = (sparse.coo_array((values, (series, self.year)), shape) for values in (self.liability, self.indemnity))
        return Series(*(table.toarray() for table in cells))

    def forecast(self, years: int) -> np.ndarray:
        """(years, regions) liabilities: a straight line through each region's own years, never below zero."""
        if self.steady:
            usual = np.bincount(self.region, self.liability / np.bincount(self.risk)[self.risk], len(self.regions))
            return np.tile(usual, (years, 1))
        past = self.by_region.liability
        chance = ratio(1.0 * (past > 0), np.count_nonzero(past, axis=1)[:, None])
        centre = chance @ self.times
        elapsed = self.times - centre[:, None]
        slope = ratio(np.vecdot(chance * elapsed, past), np.vecdot(chance, elapsed**2))
        in_years = self.times[0] >= 1600 and self.times[-1] < 2200  # else one step of the table's clock is a year
        ahead = self.times[-1] + (1.0 if in_years else np.median(np.diff(self.times))) * np.arange(1, years + 1)
        return np.maximum(np.vecdot(chance, past) + slope * (ahead[:, None] - centre), 0.0)


_SIMULATED_YEARS = 500  # five of them lie in the worst 1%


def book_of_table(source: Source, settings: PoolSettings, notes: list[str]) -> Book:
    if settings.pool.seasons == "simulated":
        raise InputError(
            "pool.seasons=simulated needs a run's index and contracts. Give a run folder, or leave it out."
        )
    rows = read_claims(source, settings.data, notes)
    risk = rows.unit or rows.zone
    times, year = rows.times, np.arange(len(rows.times))
    if np.median(np.diff(times)) < 0.75:
        times, year = np.unique(np.floor(times), return_inverse=True)
        if len(times) < 2:
            raise rows.origin.error("all its periods lie in one year. Give at least two years.")
        notes.append(
            f"{rows.origin.name}: its {len(year):,} periods are summed into {len(times)} calendar years. "
            "Leave out a first or last year that is not whole, as it would bend the trend in liabilities."
        )
    codes = (rows.zone.codes, risk.codes, year[rows.period.codes])
    return Book(rows.zone.names, risk.names, times, *codes, rows.roles["liability"], rows.roles["indemnity"])


def book_of_runs(
    runs: dict[str, StoredRun], joint: JointSeasons | None, settings: PoolSettings, notes: list[str]
) -> Book:
    """Several runs need their `joint` seasons. Their regions and zones then begin with the name of their line."""
    if settings.data != Claims():
        raise InputError("A run's claims are its payouts, so it has no columns to name. Leave the data settings out.")
    books = {}
    for name, run in runs.items():
        own: list[str] = []
        if settings.pool.seasons == "simulated":
            payouts, chance = (joint.payouts[name], joint.chance) if joint else simulated_seasons(run)
            books[name] = _of_simulated_seasons(run, payouts, chance, settings, own)
        else:
            books[name] = _of_run(run, settings, own)
        notes += [f"{name}: {note}" if joint else note for note in own]
    return _joined(books) if joint else books[name]


def _joined(books: dict[str, Book]) -> Book:
    times = np.unique(np.concatenate([book.times for book in books.values()]))
    regions, risks, rows = list[str](), list[str](), []
    for name, book in books.items():
        year = np.searchsorted(times, book.times)[book.year]
        rows.append((len(regions) + book.region, len(risks) + book.risk, year, book.liability, book.indemnity))
        regions += [f"{name}/{region}" for region in book.regions]
        risks += [f"{name}/{risk}" for risk in book.risks]
    region, risk, year, liability, indemnity = map(np.concatenate, zip(*rows, strict=True))
    return Book(regions, risks, times, region, risk, year, liability, indemnity, steady=True)


def _of_run(run: StoredRun, settings: PoolSettings, notes: list[str]) -> Book:
    panel, cap, cells = run.outcomes, run.settings.contract.cap, run.held_out_cells
    if cells is None:
        notes.append("The run has no held-out payouts, so the claims are its in-sample ones, which flatter.")
        cells = run.training_cells
    else:
        notes.append("The claims are the run's held-out payouts, on each zone's mean exposure.")
    weight = cells.weight * (panel.exposure > 0)[:, None, None]
    if weight.any(axis=(0, 1)).sum() < 2:
        raise InputError("The run has payouts for only one period. A pool study needs a history: train on more.")
    if np.ptp(panel.period_weight[panel.period_weight > 0]) > 0:
        notes.append("The run's period weights are not used: every period counts as one equally likely year.")
    figures = run.metrics["train"]
    if figures["mean_payout"] > 0:
        notes.append(
            f"The run's own premiums are {figures['mean_premium'] / figures['mean_payout'] - 1:.0%} above its expected "
            f"payouts. Models 1 to 3 charge pool.premium_loading={settings.pool.premium_loading:g} above theirs."
        )
    zones, periods = (np.flatnonzero(weight.any(axis=axes)) for axes in ((1, 2), (0, 1)))
    predicted, payouts = (unit_means(weight, each)[np.ix_(zones, periods)] for each in (cells.predicted, cells.payout))
    book = _of_zones(panel, zones, panel.times[periods], payouts, cap)
    return _in_regions(book, predicted, settings, notes)


def _of_simulated_seasons(
    run: StoredRun, payouts: np.ndarray, chance: np.ndarray, settings: PoolSettings, notes: list[str]
) -> Book:
    """Each season is repeated by its chance, to make equal years."""
    seasons = np.searchsorted(np.cumsum(chance), (np.arange(_SIMULATED_YEARS) + 0.5) / _SIMULATED_YEARS)
    panel = run.outcomes.record
    zones = np.flatnonzero(panel.exposure > 0)
    payouts = payouts[np.ix_(zones, np.random.default_rng(settings.seed).permutation(seasons))]
    notes.append(f"The claims are the run's payouts in {_SIMULATED_YEARS} years of its simulated seasons.")
    book = _of_zones(panel, zones, np.arange(1.0, _SIMULATED_YEARS + 1), payouts, run.settings.contract.cap)
    return _in_regions(book, payouts, settings, notes)


def _of_zones(panel: Panel, zones: np.ndarray, times: np.ndarray, payouts: np.ndarray, cap: float) -> Book:
    """Each zone is a risk and a region, with a row for each of its `payouts` that is not NaN."""
    names, (risk, year) = [panel.zones[zone] for zone in zones], np.nonzero(~np.isnan(payouts))
    exposure = panel.exposure[zones][risk]
    return Book(names, names, times, risk, risk, year, exposure * cap, exposure * payouts[risk, year], steady=True)


def _in_regions(book: Book, predicted: np.ndarray, settings: PoolSettings, notes: list[str]) -> Book:
    if len(book.risks) <= settings.pool.regions:
        return book
    departures = np.nan_to_num(predicted - np.nanmean(predicted, axis=1, keepdims=True))
    histories = ratio(departures, np.linalg.norm(departures, axis=1, keepdims=True))
    region = k_means(histories, min(settings.pool.regions, len(np.unique(histories, axis=0))), settings.seed)
    names = [f"region-{number + 1}" for number in range(region.max() + 1)]
    notes.append(
        f"The {len(book.risks):,} zones are grouped into {count(len(names), 'region')} whose predicted losses move "
        "together; cession.csv lists them. Set pool.regions for more or fewer."
    )
    return replace(book, regions=names, region=region[book.risk])
