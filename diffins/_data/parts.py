"""Parts of a panel: the zones that one host keeps, and samples of bounded size that every host gets."""

import math
from dataclasses import replace

import numpy as np

from .._runtime.blocks import ZoneArray
from .._runtime.hosts import Hosts
from .panel import BY_ZONE, AllZones, Panel

_CELLS_FOR_QUANTILES = 200_000


def own_part(panel: Panel, hosts: Hosts) -> Panel:
    """A run of zones for each host. The panel's zones must be its sites."""
    if hosts.count == 1:
        return panel
    first, end = (len(panel.zones) * host // hosts.count for host in (hosts.number, hosts.number + 1))
    names, own = panel.zones[first:end], np.arange(first, end)
    arrays = {name: ZoneArray.of(x).take(own) for name in BY_ZONE if (x := getattr(panel, name)) is not None}
    coordinates = None if panel.coordinates is None else panel.coordinates[own]
    changes: dict = {"zones": names, "sites": names, "site": arrays["site"] - first, "coordinates": coordinates}
    changes["all_zones"] = AllZones(first, panel.zones, panel.coordinates)
    return Panel.of(
        panel.fields() | arrays | changes,
        blocks=replace(panel.blocks, zones=len(own), hosts=hosts, most_zones=-(-len(panel.zones) // hosts.count)),
    )


def taken(panel: Panel, zones: np.ndarray) -> Panel:
    """The zones that each host names among its own, as one panel on every host. Sites keep their numbers."""
    first, names, coordinates = panel.all_zones or (0, panel.zones, panel.coordinates)
    if len(numbers := panel.hosts.joined(zones + first)) == len(names) and not panel.all_zones:
        return panel
    changes: dict = {
        "all_zones": None,
        "coordinates": coordinates,
        "site": panel.hosts.joined(panel.site[zones] + first),
    }
    changes |= {"sites": names} if panel.all_zones else {}
    return panel.map_zones(
        lambda values: panel.hosts.joined(values.take(zones)), [names[n] for n in numbers], **changes
    )


def shuffled_rank(panel: Panel, seed: int) -> np.ndarray:
    """Each zone's place in a seeded shuffle, which does not depend on the number of hosts."""
    first = panel.weather.first_site
    return np.argsort(np.random.default_rng(seed).permutation(panel.zone_count))[first : first + len(panel.zones)]


def first_zones(panel: Panel, rank: np.ndarray, sizes: np.ndarray, most: int) -> np.ndarray:
    """This host's share of the zones of least rank whose sizes sum to at most `most`, or else of the very first."""

    def leading(rank: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        order = np.argsort(rank)
        return order[: np.sum(np.cumsum(sizes[order]) <= most) + 1]

    own = leading(rank, sizes)
    ranks, all_sizes = panel.hosts.joined((rank[own], sizes[own]))
    order = leading(ranks, all_sizes)
    order = order[:-1] if len(order) > 1 and all_sizes[order].sum() > most else order
    return np.flatnonzero(rank <= ranks[order[-1]])


def sampled_zones(panel: Panel, cells: int, seed: int) -> np.ndarray:
    """A seeded sample of whole zones with at most `cells` observations, or one zone if that has more."""
    if panel.total(panel.tally.samples) <= cells:
        return np.arange(len(panel.zones))
    is_insured = panel.exposure > 0
    rank = shuffled_rank(panel, seed) + panel.zone_count * ~is_insured
    return first_zones(panel, rank, np.where(is_insured, panel.tally.samples, cells + 1), cells)


def sample_of(panel: Panel, cells: int, seed: int) -> Panel:
    return taken(panel, sampled_zones(panel, cells, seed))


def sampled_values(panel: Panel, values: ZoneArray, less: np.ndarray | None = None) -> np.ndarray:
    """The observed cells' values, less each zone's own number, to take quantiles of. A large panel gives a sample."""
    zones = sampled_zones(panel, _CELLS_FOR_QUANTILES, 0)
    counted = panel.observed.take(zones) & (panel.period_weight > 0) & (panel.tally.unit_weight[zones, :, None] > 0)
    return panel.hosts.joined((values.take(zones) - (0 if less is None else less[zones, None, None]))[counted])


def evenly_spaced(hosts: Hosts, flags: np.ndarray, most: int) -> np.ndarray:
    """This host's share of at most `most` of the flagged positions on all hosts."""
    counts = hosts.gathered(flags.sum())
    stride = max(math.ceil(sum(counts) / most), 1)
    on_earlier_hosts = sum(counts[: hosts.number])
    first = -on_earlier_hosts % stride  # the next multiple of the stride, counted over all hosts
    return np.flatnonzero(flags)[first::stride]
