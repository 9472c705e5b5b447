"""The settings of a run (its contracts, training, devices, data and held-out periods), and those of a pool study."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .._common.errors import InputError
from .._common.options import TARGET, Auto, Count, NonNegative, Positive, Probability, Share, unknown_key
from .choices import MethodSettings, ObjectiveSettings, PredictorSettings, PricingSettings
from .group import Extensible, Group, Named, Names, Reading, Section, Seed, as_tuple, path_as_text

# The keys that may hold a path: those of `data`, and all.
DATA_PATHS = ("calendar", "stations", "measured", "polygons")
PATHS = (*(f"data.{x}" for x in DATA_PATHS), "pricing.exposure", "predictor.from_run", "predictor.checkpoint", "sheet")


class Contract(Section):
    """The shape of the contracts, and how much the zones share.

    `diffins train --help` gives each key's default.

    Attributes:
        form: A `ramp` on one predicted loss, or a `sheet` of covers. `auto` is a ramp unless a sheet is given.
        cap, limit: The most that a zone's limit may be, and whether that is `learned` or `fixed` at the cap.
        pooling: The pull toward one contract for all zones. At 0 each is free.
        withdraw: Whether to shrink cover that is not worth its price.
        pieces: How many linear ones lie between trigger and cap.
        min_frequency, max_frequency: Limits on the share of training periods that pay.
        min_payout: A smaller payout is not made.
        perils: What learned covers may be on: kinds such as `drought`, perils such as `dry_spells`, or columns.
    """

    form: Literal["auto", "ramp", "sheet"] = "auto"
    cap: Positive = 1.0
    limit: Literal["learned", "fixed"] = "learned"
    pooling: NonNegative | Auto = "auto"
    withdraw: bool | Auto = "auto"
    pieces: Annotated[int, Field(ge=1, le=10)] = 1
    min_frequency: Probability = 0.0
    max_frequency: Probability = 1.0
    min_payout: NonNegative = 0.0
    perils: Names = ()


class Optimizer(Extensible):
    """The training loop. A target is an optax optimiser, or a function that makes one.

    It replaces the built-in Adam and its decay. A function is given `learning_rate` and any further key. `diffins train
    --help` gives each key's default.

    Attributes:
        steps, least_squares_steps: Of training the contracts, and of the first fit of a predictor with no closed form.
        early_stopping: Stop at the best step on inner periods, once so many steps have brought nothing better.
        batch_zones: Train the predictor on random batches of so many zones.
        learning_rate: The first one. The built-in optimiser lowers it to zero.
    """

    section = "optimizer"

    steps: Count | Auto = "auto"
    least_squares_steps: Annotated[int, Field(ge=0)] | Auto = "auto"
    early_stopping: Count | None = None
    batch_zones: Count | None = None
    learning_rate: Positive = 0.1

    @model_validator(mode="before")
    @classmethod
    def _from_optimiser(cls, value: Any) -> Any:
        return {TARGET: value} if callable(value) or hasattr(value, "init") else value

    @model_validator(mode="after")
    def _other_keys_need_a_target(self) -> Self:
        for name in (self.model_extra or {}) if self.target is None else ():
            raise InputError(unknown_key(self.prefix() + name, self.known_keys()))
        return self


class Compute(Section):
    """Where and in what pieces the work runs. None of it changes the problem.

    `diffins train --help` gives each key's default.

    Attributes:
        device, devices: The kind to use, and how many.
        block_zones: How many zones are worked on at a time, which bounds the working memory.
        stream: Whether the panel stays in the host's memory, for one that is larger than the device.
        cache: A folder for compiled programs. In Python, `auto` is none unless JAX has a cache folder.
        coordinator, processes, process: Of several machines: the first one's ADDRESS:PORT, their count, and this one's
            number.
    """

    device: Literal["auto", "cpu", "gpu", "tpu"] = "auto"
    devices: Count | Auto = "auto"
    block_zones: Count | Auto = "auto"
    stream: bool = False
    cache: str | None = "auto"
    coordinator: str | None = None
    processes: Count | None = None
    process: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _hosts_are_named_in_full(self) -> Self:
        stated = [value is not None for value in (self.coordinator, self.processes, self.process)]
        is_complete = all(stated) and (self.process or 0) < (self.processes or 0)
        if self.coordinator != "auto" and any(stated) and not is_complete:
            raise InputError(
                "Several machines need compute.coordinator=ADDRESS:PORT, compute.processes, and a compute.process "
                "below that."
            )
        return self


def _by_column(value: Any) -> Any:
    """Read values by column from a mapping, or from its text on the command line, as in `{Element:Yield,
    Item:[Maize,"Rice, paddy"]}`.
    """
    if isinstance(value, str):
        text = r"""\s*(?:"[^"]*"|'[^']*'|[^,:\[\]{}]*)\s*"""
        pair = rf"({text}):(\s*\[{text}(?:,{text})*\]\s*|{text})"
        if not re.fullmatch(rf"\{{(?:{pair}(?:,{pair})*)?\}}", value):
            raise InputError(f"{value} cannot be parsed. Write it as {{column:value}}, with odd text in quotes.")
        found = re.findall(rf"[{{,]{pair}", value)
        value = {
            _bare(name): [_bare(item) for item in re.findall(text, items) if item.strip()] for name, items in found
        }
    return tuple(value.items()) if isinstance(value, dict) else value


def _bare(text: str) -> str:
    return re.sub(r"""^(['"])(.*)\1$""", r"\2", text.strip())


def _month_day(text: str) -> str:
    try:
        return f"{datetime.strptime(f'2000-{text}', '%Y-%m-%d'):%m-%d}"
    except ValueError:
        raise InputError(f"data.season has {text!r}. Write month and day, as in 'data.season=[04-01,09-30]'.") from None


def _season(value: Any) -> Any:
    """Two dates, two columns of a crop calendar, or two dates for each of the year's seasons."""
    value = _by_column(value) if isinstance(value, dict) or str(value).startswith("{") else value
    if not isinstance(value, list | tuple) or not value:
        return value
    if all(isinstance(each, list | tuple) and len(each) == 2 for each in value):
        return tuple((name, tuple(_month_day(str(end)) for end in as_tuple(ends))) for name, ends in value)
    are_columns = all(re.match(r"[^\W\d]", str(end)) for end in value)
    return tuple(value) if are_columns else tuple(_month_day(str(end)) for end in value)


ByColumn = Annotated[tuple[tuple[str, Names], ...], BeforeValidator(_by_column)]
Season = Annotated[tuple[str, str] | tuple[tuple[str, tuple[str, str]], ...] | None, BeforeValidator(_season)]


class Data(Reading):
    """Which column holds what.

    `diffins train --help` gives each key's default, and its form.

    Attributes:
        zone, period, unit, coordinates: The columns of the ids, the period, the farm, and the latitude and longitude.
        loss, crop_yield, per_area, trend: The outcome, which is a loss, a yield, or a production over an area. A
            yield's loss is its shortfall from the trend.
        features, roles, detrend: What the index may use, what each measures, and which to move to today's climate.
        exposure, weight: The columns of the insured amount, and of each period's relative probability.
        extra_weather: Whether weather that has no outcome counts for normals and prices.
        clusters, neighbours: Group the ids into so many zones, or add each feature's mean over so many neighbours.
        measured: The table of sites for `predictor=area`.
        where: The values that a row must have to be kept, by column.
        weather_zone, weather_period, weather_sheet: The second table's ids and sheet, where they differ.
        missing, trace, flags, encoding, decimal, day_first, sheet: How to read a file that does not say.
        date, season, calendar: For dated weather: its date, the season's ends, and any table that has those by zone.
        stations, nearest_stations, station_km: The stations' table, and how many a zone uses from how far.
        max_missing: The share of a season that one variable may lack.
        tmax, tmin, rain, units: The main feature of each role, and any units other than °C and mm.
        polygons, accumulated: For a grid: the zones' shapes, and the variables that add up through each day.
    """

    zone: Names = Field(default=("zone",), min_length=1)
    period: Names = Field(default=("period",), min_length=1)
    loss: str = "loss"
    crop_yield: str | None = None
    per_area: str | None = None
    trend: Literal["auto", "none", "line", "spline", "bend"] = "auto"
    features: Names = ()
    roles: ByColumn = ()
    detrend: Names = ()
    extra_weather: bool = True
    exposure: str | None = None
    weight: str | None = None
    unit: str | None = None
    coordinates: tuple[str, str] | None = None
    clusters: Count | None = None
    neighbours: Count | None = None
    measured: Named = None  # a path or a DataFrame
    where: ByColumn = ()
    weather_zone: Names = ()
    weather_period: Names = ()
    weather_sheet: str | None = None

    date: Names = Field(default=(), max_length=4)
    season: Season = None
    calendar: Named = None  # a path or a DataFrame
    stations: Named = None  # likewise
    nearest_stations: Count = 8
    station_km: Positive = 200.0
    max_missing: Probability = 0.1
    tmax: str | None = None
    tmin: str | None = None
    rain: str | None = None
    units: ByColumn = ()
    polygons: Annotated[str | None, BeforeValidator(path_as_text)] = None
    accumulated: Names | None = None

    @property
    def common_season(self) -> tuple[str, str] | None:
        """The first and last day, where all zones have the same."""
        first, last = self._two_ends
        return (first, last) if first[:1].isdigit() else None

    @property
    def season_columns(self) -> tuple[str, str] | None:
        return None if self.common_season or not all(self._two_ends) else self._two_ends

    @property
    def named_seasons(self) -> dict[str, tuple[str, str]]:
        return {each[0]: each[1] for each in self.season or () if not isinstance(each, str)}

    @property
    def _two_ends(self) -> tuple[str, str]:
        first, last, *_ = (*(end for end in self.season or () if isinstance(end, str)), "", "")
        return first, last

    @model_validator(mode="after")
    def _dated_keys_fit_together(self) -> Self:
        if self.stations is not None and not self.coordinates:
            raise InputError("data.stations needs to know where zones lie. Add 'data.coordinates=[lat,lon]'.")
        if self.calendar is not None and not self.season_columns:
            raise InputError(
                "data.calendar needs the names of its columns for the first and last day, as in "
                "'data.season=[sowing,harvest]'."
            )
        if self.date and self.neighbours:
            raise InputError("data.neighbours is for undated features. With data.date, use data.stations.")
        if not self.date and (self.season or self.stations is not None or self.units):
            raise InputError("data.season, data.stations and data.units are for dated weather. Set data.date.")
        return self

    @model_validator(mode="after")
    def _one_outcome(self) -> Self:
        if self.crop_yield is not None and self.loss != "loss":
            raise InputError("data.loss and data.crop_yield both name the outcome. Keep one of them.")
        if self.per_area and not self.crop_yield:
            raise InputError("data.per_area divides a production by its area. Name that with data.crop_yield.")
        if self.neighbours and not self.coordinates:
            raise InputError("data.neighbours needs to know where zones lie. Add 'data.coordinates=[lat,lon]'.")
        return self


class Evaluate(Section):
    """How periods are held out.

    The contracts that are written use all periods regardless.

    Attributes:
        folds, split: How many folds, or 0 for no held-out figures, and how the periods are dealt out to them.
        test: Periods to hold out in place of folds. A year names all its seasons. Under `split="forward"`, only earlier
            periods are trained on.
        whole_years: Whether the seasons of one year are held out together.
        resamples: How many bootstrap draws the intervals have.
    """

    folds: Annotated[int, Field(ge=0)] = 5
    split: Literal["interleaved", "blocks", "forward", "leave_one_out"] = "interleaved"
    test: Names = ()
    whole_years: bool = False
    resamples: Annotated[int, Field(ge=20)] = 200

    @model_validator(mode="after")
    def _something_left_to_train_on(self) -> Self:
        if self.folds == 1 and self.split in ("interleaved", "blocks"):
            raise InputError("evaluate.folds=1 leaves nothing to train on. Use 2 or more, or 0 for none.")
        return self


class Synthetic(Section):
    """The size of the built-in example, used when no table is given."""

    zones: Count = 200
    periods: Annotated[int, Field(ge=2)] = 40
    daily: bool = False


class Compare(Section):
    """What `diffins compare` sets side by side."""

    methods: Names = Field(default=("strike", "baseline", "percentile", "lp", "two_stage", "joint"), min_length=1)
    reference: str = "auto"
    seeds: Count | Annotated[tuple[Seed, ...], Field(min_length=1)] = 1
    match_cost: bool = False
    lp_cells: Count = 15_000


class Schema(Group):
    """A whole run: the problem, its data and its evaluation."""

    predictor: PredictorSettings = PredictorSettings()
    objective: ObjectiveSettings = ObjectiveSettings()
    pricing: PricingSettings = PricingSettings()
    contract: Contract = Contract()
    optimizer: Optimizer = Optimizer()
    compute: Compute = Compute()
    seed: Seed = 0
    sheet: Named = None  # a file, a run's folder or a `Run`, which a job opens
    method: MethodSettings = MethodSettings()
    data: Data = Data()
    synthetic: Synthetic = Synthetic()
    evaluate: Evaluate = Evaluate()
    compare: Compare = Compare()
    tensorboard: str | None = None

    @model_validator(mode="after")
    def _a_sheet_has_its_own_form(self) -> Self:
        if self.sheet is not None and self.contract.form == "ramp":
            raise InputError("sheet= starts from a term sheet, which contract.form=ramp is not. Leave one out.")
        return self

    @model_validator(mode="after")
    def _frequency_limits_can_be_met(self) -> Self:
        least, most = self.contract.min_frequency, self.contract.max_frequency
        limits = {"pricing.max_premium": self.pricing.max_premium, "pricing.budget": self.pricing.budget}
        clashes = [f"{key}=0" for key, limit in limits.items() if limit == 0 and least > 0]
        if least > most:
            clashes.append(f"contract.max_frequency={most:g}")
        if clashes:
            raise InputError(f"contract.min_frequency={least:g} clashes with {clashes[0]} in every zone. Relax one.")
        return self

    @model_validator(mode="after")
    def _some_payout_can_be_made(self) -> Self:
        if (least := self.contract.min_payout) > (cap := self.contract.cap):
            raise InputError(
                f"contract.min_payout={least:g} is above contract.cap={cap:g}. Give a share, such as 0.02."
            )
        return self

    @property
    def is_sheet(self) -> bool:
        return self.contract.form == "sheet" or self.sheet is not None

    @property
    def needs_outcomes(self) -> bool:
        """Tell whether the job needs outcomes. Only the chosen classes can tell that they need none."""
        return True

    @property
    def alters_sheets(self) -> bool:
        return True

    @property
    def reads_measurements(self) -> bool:
        return False


class Claims(Reading):
    """Which column of a claims table holds what."""

    region: Names = ()  # by default `region`, or else `state`
    crop: str | None = None  # by default `crop`, where the table has it
    year: Names = Field(default=("year",), min_length=1)
    liability: str = "liability"
    indemnity: str = "indemnity"


class Pool(Section):
    """The simulation, the layers, their prices, and what is ceded. The defaults are those of Porth (2011)."""

    years: Count = 30
    paths: Annotated[int, Field(ge=100)] = 5000
    interest: Annotated[float, Field(gt=-1, le=1)] = 0.03
    layer_width: Share = 0.1
    layer_share: Share = 0.1
    premium_loading: NonNegative = 0.0
    brokerage: Probability = 0.35
    group_brokerage: Probability = 0.25
    selective_brokerage: Probability = 0.3
    initial_surplus: NonNegative = 1.0
    initial_reserve: NonNegative = 0.0
    catastrophe_chance: Probability = 1 / 30
    catastrophe_loss: Probability = 0.25
    catastrophe_priced: bool = True
    ceded: Probability = 0.2
    retained: Probability = 0.5
    retained_tolerance: Probability = 0.01
    search: Literal["gradient", "genetic"] = "gradient"
    regions: Count = 20
    seasons: Literal["observed", "simulated"] = "observed"


class PoolSettings(Group):
    data: Claims = Claims()
    pool: Pool = Pool()
    seed: Seed = 0
