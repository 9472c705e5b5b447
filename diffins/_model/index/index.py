"""From features to a predicted loss."""

import dataclasses
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from ..._common.arrays import Array, Context, PerCell, Scalar
from ..._common.errors import InputError
from ..._data.weather import Weather, WeatherBlock
from ..._runtime import ByCell, ZoneArray, over_zones

Inputs = Float[Array, "zones units periods inputs"]  # of a module
Tables = TypeVar("Tables")
BySite = Annotated[Tables, "by site"]  # the type of a module's field whose arrays have sites first


def site_arrays(tree: PyTree) -> tuple[PyTree, PyTree]:
    """The tree's arrays that have sites first, and the rest. `eqx.combine` joins the two again."""
    flagged: set[int] = set()

    def flag(node: Any) -> None:
        for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
            value = getattr(node, field.name)
            if "by site" in getattr(field.type, "__metadata__", ()):
                flagged.update(map(id, jax.tree.leaves(value)))
            for part in value if isinstance(value, list) else [value]:
                flag(part)

    flag(tree)
    return eqx.partition(tree, lambda leaf: id(leaf) in flagged)


def at_sites(tables: PyTree, site: np.ndarray | None) -> PyTree:
    """Give each table's rows for the (zones, units) sites. Those of a `TracedPanel` are by unit already."""
    if site is None:
        return tables
    in_order = site.shape[1] == 1 and np.array_equal(site[:, 0], np.arange(len(site)))

    def rows(table: Any) -> Any:
        if isinstance(table, ZoneArray):  # a program made it, and for each unit
            return table
        return table[: len(site), None] if in_order else table[site]

    return jax.tree.map(rows, tables)


class Observation(NamedTuple):
    """What a predictor sees of one zone in one period. Read its fields by name, as more may be added.

    Normals and scales come from the training periods. A field is None where the settings give nothing for it.

    Attributes:
        features: Departures from the zone's normal, scaled to be of order 1. Under `data.date` they are the monthly
            summaries and any learned covers.
        zone: Its number, from 0. Under `data.clusters` it is the location's.
        coordinates: Latitude and longitude in degrees.
        context: What diffins has worked out for this zone beforehand, such as `neighbour_km`.
        series: The season's dated weather as (variables, steps), in the order of `data.features` and in °C and mm.
        days: How many each step has. The leap day has none in most years.
        key: Fresh at every step of training. Otherwise it is None, and dropout is switched off.
        neighbours: Under `data.neighbours`, the `features` of the nearest other zones, from the nearest on.
        has_neighbour: Whether each of those has this period. One that lacks it has only zeros.
    """

    features: Float[Array, " features"]
    zone: Int[Array, ""]
    coordinates: Float[Array, "2"] | None
    context: Context
    series: Float[Array, "variables steps"] | None = None
    days: Float[Array, " steps"] | None = None
    key: PRNGKeyArray | None = None
    neighbours: Float[Array, "k features"] | None = None
    has_neighbour: Bool[Array, " k"] | None = None

    @property
    def standardised_series(self) -> Float[Array, "variables steps"]:
        """The series less the zone's normal for each step, in each variable's standard deviations."""
        if self.series is None or self.days is None:
            raise InputError("An observation has a series only where data.date is set.")
        anomalies = (self.series - self.context["series_normal"]) / self.context["series_deviation"]
        return jnp.where(self.days > 0, anomalies, 0.0)


class PredictorModule(eqx.Module):
    """The base of every predictor's trainable part. Its float arrays are its parameters.

    A subclass is called with one `Observation`, so it sees other zones only as `neighbours`. Its layers must keep no
    state. Its constructor is given the counts `features` and `zones`, a random `key`, and under `data.date` the
    `series_shape`, wherever it names them.
    """

    def __call__(self, observation: Observation) -> Scalar:
        """One number: how far the loss will be above the zone's mean, in its standard deviations."""
        raise NotImplementedError


class LinearModule(PredictorModule):
    """A weighted sum of its inputs, which a term sheet can therefore spell out."""

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        raise NotImplementedError

    def __call__(self, observation: Observation) -> Scalar:
        line = observation.features @ self.weights_at(observation.context)
        if "ceiling" not in observation.context:
            return line
        height, rounding = observation.context["ceiling"]
        return line - (line - height + jnp.sqrt((line - height) ** 2 + rounding**2)) / 2  # a rounded minimum


class Bag(PredictorModule):
    """The mean of predictors trained from different seeds."""

    members: list[PredictorModule]

    def __call__(self, observation: Observation) -> Scalar:
        return sum(member(observation) for member in self.members) / len(self.members)


def over_cells(module: PredictorModule, cells: Observation) -> PerCell:
    """Features and series are given for each cell, days for each cell or period, and the rest for each unit.

    A cell's key follows from the one given and from the cell's own place, and not from how the zones are split.
    """
    shape, key = cells.features.shape[:3], cells.key
    days = None if cells.series is None else jnp.broadcast_to(cells.days, (*shape, cells.series.shape[-1]))  # type: ignore[arg-type]
    rows = jax.tree.map(lambda x: x.reshape(shape[0] * shape[1], *x.shape[2:]), cells._replace(days=days, key=None))
    places = jnp.tile(jnp.arange(shape[1] * shape[2]).reshape(shape[1:]), (shape[0], 1))

    def of_cell(cell: Observation, place: Int[Array, ""]) -> Scalar:
        own_key = None if key is None else jax.random.fold_in(jax.random.fold_in(key, cell.zone), place)
        return module(cell._replace(key=own_key))

    by_period = Observation(features=0, zone=None, coordinates=None, context=None, series=0, days=0)  # type: ignore[arg-type]
    by_period = by_period._replace(neighbours=0, has_neighbour=0)
    return jax.vmap(jax.vmap(of_cell, (by_period, 0)))(rows, places).reshape(shape)


class Transform(eqx.Module):
    """What turns a site's features into a module's inputs."""

    # Whether training must take off each site's mean output at every step, as it moves with the parameters.
    recentred: ClassVar[bool] = False
    reads_series: ClassVar[bool] = False

    @property
    def size(self) -> int:
        raise NotImplementedError

    def __call__(self, weather: WeatherBlock) -> Inputs:
        """Give the inputs inside a pass, where each table by site has become one by zone and unit."""
        raise NotImplementedError

    def inputs(self, weather: Weather) -> ZoneArray:
        """Give the inputs of all cells, in float32 for training."""
        tables, rest = site_arrays(self)
        return cell_inputs(weather, at_sites(tables, weather.site), rest=rest)


@over_zones
def cell_inputs(weather: WeatherBlock, tables: Transform, *, rest: Transform) -> ByCell:
    return ByCell(eqx.combine(tables, rest)(weather).astype(jnp.float32))


class Index(eqx.Module):
    """`predicted loss = level + gain · module(transform(features), context)`, site by site."""

    transform: Any  # a `Transform`
    module: Any  # a `PredictorModule`
    level: BySite[np.ndarray]  # the mean loss
    gain: BySite[np.ndarray]  # the loss for one unit of the module's output
    context: BySite[dict[str, np.ndarray]]  # training leaves these as they are
    coordinates: BySite[np.ndarray | None]
    covers: Any = None  # the `Covers` that make the transform's features from dated weather
    measured: int = 0  # how many of a series' variables the module is shown

    def predict(self, weather: Weather, exact: bool = True) -> ZoneArray:
        """What is paid on must be `exact`. What only informs training is in float32."""
        if isinstance(weather, WeatherBlock):
            return self.of_block(weather)
        *by_zone, rest = self.arguments(weather)
        return over_zones(_predicted, exact)(*by_zone, rest=rest)

    def arguments(self, weather: Weather) -> tuple[Weather, "Index", "Index"]:
        """Split the index for a program: the weather with any covers' values, the tables for its units, and the rest of
        the index.
        """
        if isinstance(weather, WeatherBlock):
            return weather, *site_arrays(self)
        if self.covers:
            weather = replace(weather, features=self.covers.features(weather))
        tables, rest = site_arrays(replace(self, covers=None))
        return weather, at_sites(tables, weather.site), rest

    def of_block(self, weather: WeatherBlock) -> PerCell:
        """Predict the losses inside a pass, where each table by site has become one by zone and unit."""
        return self.of_inputs(self.transform(weather), weather)

    def of_inputs(self, inputs: Inputs, weather: WeatherBlock) -> PerCell:
        series = weather.series[..., : self.measured, :] if self.measured else None
        cells = Observation(inputs, weather.number, self.coordinates, self.context, series, weather.days)
        cells = cells._replace(**self.neighbours_in(weather))
        return self.level[..., None] + self.gain[..., None] * over_cells(self.module, cells)

    def neighbours_in(self, weather: WeatherBlock) -> dict[str, Array]:
        """Give, inside a pass, the fields of `Observation` about other places. Features are scaled as a site's own."""
        if "neighbours" not in self.context:
            return {}
        values, reports = weather.others_at(self.context["neighbours"])
        if "neighbour_normal" in self.context:
            normal = weather.look_up(self.context["neighbour_normal"])
            values = (values - normal.reshape(*normal.shape[:3], *values.shape[3:])) @ self.transform.projection
        return {"neighbours": values * reports[..., None], "has_neighbour": reports}

    def output(self, weather: Weather) -> ZoneArray:
        return replace(self, level=0 * self.level, gain=np.ones(len(self.gain))).predict(weather, exact=False)

    def blank_observation(self, weather: Weather) -> Observation:
        """Make up an observation of the last site, to try the module out on."""
        coordinates, context = jax.tree.map(lambda table: table[-1], (self.coordinates, self.context))
        steps = 0 if weather.series is None else weather.series.shape[-1]
        dated = (np.ones((self.measured, steps)), np.ones(steps)) if self.measured else ()
        zone = np.asarray(len(self.level) - 1, np.int32)
        blank = Observation(np.ones(self.transform.size), zone, coordinates, context, *dated)
        if "neighbours" not in context:
            return blank
        reports = np.ones(len(context["neighbours"]), bool)
        return blank._replace(neighbours=np.ones((len(reports), self.transform.size)), has_neighbour=reports)

    def observations(self, weather: Weather) -> Observation:
        """What the module sees of every unit, but for the features."""
        weather, tables, rest = self.arguments(weather)
        by_cell = _by_cell(weather, tables, rest=rest)
        return Observation(None, weather.site.astype(np.int32), tables.coordinates, tables.context, **by_cell)


def _predicted(weather: WeatherBlock, tables: Index, *, rest: Index) -> ByCell:
    return ByCell(eqx.combine(tables, rest).of_block(weather))


@over_zones
def _by_cell(weather: WeatherBlock, tables: Index, *, rest: Index) -> ByCell:
    series = weather.series[..., : rest.measured, :] if rest.measured else None
    return ByCell({"series": series} | eqx.combine(tables, rest).neighbours_in(weather))


class Anomalies(Transform):
    """`a = (features − centre) @ projection`."""

    centre: BySite[np.ndarray]  # (sites, seasons, features)
    projection: np.ndarray  # (features, anomalies): the scaling, and any principal components

    @property
    def size(self) -> int:
        return self.projection.shape[1]

    def __call__(self, weather: WeatherBlock) -> Inputs:
        return (weather.features - weather.look_up(self.centre)) @ self.projection


class BentAnomalies(Transform):
    """The anomalies `a`, then `|a + climate| − mean` for each, then `weight · |a @ axis| − mean` for each pattern.

    `|x|` is rounded off as `√(x² + rounding)`. Through these bends, a linear module can charge for too much and too
    little alike. `a + climate` is the weather against the normal of all sites, so its bend lies at one level, such as
    that at which heat sets in.
    """

    anomalies: Anomalies
    climate: BySite[np.ndarray]  # (sites, seasons, anomalies): the site's normal, against that of all sites
    axes: np.ndarray  # (anomalies, patterns): the main patterns of weather, scaled to unit variance
    axis_weight: np.ndarray  # (patterns,): their standard deviations
    bend_mean: BySite[np.ndarray]  # (sites, seasons, anomalies + patterns)

    # In variances: a gentle bend, since where the true one lies is not known. Stored runs pay by this value.
    rounding: ClassVar[float] = 0.5

    @property
    def size(self) -> int:
        return self.anomalies.size + self.bend_mean.shape[-1]

    def __call__(self, weather: WeatherBlock) -> Inputs:
        anomalies = self.anomalies(weather)
        return jnp.concatenate([anomalies, self.bends(weather, anomalies)], axis=-1)

    def bends(self, weather: WeatherBlock, anomalies: Inputs) -> Float[Array, "zones units periods bends"]:
        levels = jnp.concatenate([anomalies + weather.look_up(self.climate), anomalies @ self.axes], axis=-1)
        weights = jnp.concatenate([jnp.ones(self.anomalies.size), self.axis_weight])
        return weights * jnp.sqrt(levels**2 + self.rounding) - weather.look_up(self.bend_mean)
