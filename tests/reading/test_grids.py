"""NetCDF weather, against tables that are worked out by other means."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import NO_FOLDS
from matplotlib.path import Path as Outline
from reading import read

import diffins
from diffins._reading.table import grids
from diffins._reading.table.grids import netcdf, series

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

LAT, LON = np.array([60.5, 59.5, 58.5]), np.array([358.5, 359.5, 0.5, 1.5])
YEARS = [2001, 2002, 2003]
PLACES = {"a": (60.4, -1.2), "b": (58.6, 1.4)}  # in the first and the last cell
OUTCOMES = pd.DataFrame(
    [(zone, year, 0.1, *place) for zone, place in PLACES.items() for year in YEARS],
    columns=["zone", "period", "loss", "lat", "lon"],
)
JULY = {
    "date": "time",
    "season": ["07-01", "07-31"],
    "coordinates": ["lat", "lon"],
    "features": ["tmax", "tmin", "rain"],
}


def grid(times, **variables):
    return xr.Dataset(
        {name: (("time", "lat", "lon"), values, {"units": unit}) for name, (values, unit) in variables.items()},
        {"time": times, "lat": LAT, "lon": LON},
    )


def hours(year):
    random, times = np.random.default_rng(year), pd.date_range(f"{year}-07-01", f"{year}-08-01", freq="h")
    shape = (len(times), len(LAT), len(LON))
    return times, random.uniform(5, 30, shape), random.exponential(1, shape) * (random.random(shape) < 0.2)


def as_table(shift):
    """Days by pandas. `shift` says that an hour's rain is stamped at its end."""
    parts = []
    for times, heat, rain in map(hours, YEARS):
        for zone, cell in (("a", 0), ("b", -1)):
            days = pd.Series(heat[:, cell, cell], times).resample("D").agg(["max", "min"]).add_prefix("t")
            days["rain"] = pd.Series(rain[:, cell, cell], times - pd.Timedelta(hours=int(shift))).resample("D").sum()
            parts.append(days[:-1].assign(zone=zone).rename_axis("time").reset_index())
    return pd.concat(parts)


def hourly_files(folder, form):
    for year in YEARS:
        times, heat, rain = hours(year)
        if form == "accumulated":
            days = (times - pd.Timedelta(hours=1)).normalize()
            rain = pd.DataFrame(rain.reshape(len(rain), -1)).groupby(days).cumsum().to_numpy().reshape(rain.shape)
        tp = (rain / 3600, "kg m**-2 s**-1") if form == "rate" else (rain / 1000, "m") if year % 2 else (rain, "mm")
        own = grid(times, t2m=(heat + 273.15, "K") if year % 2 else (heat, "degC"), tp=tp)
        own = own.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat") if year == 2002 else own
        for name in own:
            own[[name]].to_netcdf(folder / f"{name}_{year}.nc", format="NETCDF4" if year % 2 else "NETCDF3_64BIT")
    return folder


@pytest.mark.parametrize("form", ["by the hour", "rate", "accumulated"])
def test_hours_become_the_days_that_pandas_gives(tmp_path, monkeypatch, form):
    monkeypatch.setattr(series, "_AT_A_TIME", 2000)  # so that days straddle the pieces
    found, notes = read(OUTCOMES, hourly_files(tmp_path, form), **JULY)
    pd.testing.assert_frame_equal(found, read(OUTCOMES, as_table(form == "accumulated"), **JULY)[0], rtol=1e-5)
    assert ("accumulates through the day" in notes) == (form == "accumulated")


def test_an_accumulation_that_cannot_be_told_is_asked_about(tmp_path):
    times, _, rain = hours(2001)
    for name, values in {
        "never reset": rain.cumsum(axis=0),
        "twice a day": np.arange(len(times))[:, None, None] % 12 + 0 * rain,
    }.items():
        grid(times, tp=(values, "mm")).to_netcdf(path := tmp_path / f"{name}.nc")
        with pytest.raises(diffins.InputError, match=r"may be an accumulation.*data.accumulated=\[tp\]"):
            read(OUTCOMES, path, **JULY | {"features": "tp"})
        with pytest.raises(diffins.InputError, match="does not start again at each midnight"):
            read(OUTCOMES, path, **JULY | {"features": "tp", "accumulated": ["tp"]})


def monthly(path, values, unit="mm"):
    times = pd.date_range("2001-01-01", periods=36, freq="MS") + pd.Timedelta(days=14)
    grid(times, pr=(np.broadcast_to(values, (36, 3, 4)), unit)).to_netcdf(path)
    return path


def geojson(path, **rings):
    shapes = {name: {"type": "Polygon", "coordinates": [[*ring, ring[0]]]} for name, ring in rings.items()}
    features = [{"properties": {"code": name, "crop": "rye"}, "geometry": shape} for name, shape in shapes.items()]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def test_a_polygon_weighs_cells_by_shared_area_and_leaves_masked_ones_out(tmp_path):
    values = np.array([[10, 20, 0, 0], [40, np.nan, 0, 0], [0, 0, 70, 90.0]])
    rings = {"a": [(-2, 59), (-0.5, 59), (-0.5, 61), (-2, 61)], "b": [(0, 58), (2, 58), (2, 59)]}
    data = JULY | {"features": "pr", "coordinates": None, "polygons": geojson(tmp_path / "zones.geojson", **rings)}
    found, _ = read(OUTCOMES, monthly(tmp_path / "pr.nc", values), **data)
    north, south = np.diff(np.sin(np.radians([59, 60, 61])))[::-1]  # a band's area on a sphere
    expected = [(north * (10 + 20 / 2) + south * 40) / (1.5 * north + south), 0.25 * 70 + 0.75 * 90]
    np.testing.assert_allclose(found["pr Jul"], np.repeat(expected, 3), rtol=1e-6)


def test_a_zone_on_a_masked_cell_takes_the_nearest_and_one_off_the_grid_gets_none(tmp_path):
    values = np.arange(12.0).reshape(3, 4) + 50
    values[0, 0] = np.nan
    outcomes = pd.concat([OUTCOMES, OUTCOMES[:3].assign(zone="far", lat=50.0)])
    found, notes = read(outcomes, monthly(tmp_path / "pr.nc", values), **JULY | {"features": "pr"})
    assert found["pr Jul"].tolist() == [51] * 3 + [61] * 3
    assert "the nearest serves: 'a'" in notes and "off the grid: 'far'" in notes


def test_monthly_rates_and_doubtful_units(tmp_path):
    data = JULY | {"features": "rain"}
    assert set(read(OUTCOMES, monthly(tmp_path / "a.nc", 2.0, "mm d-1"), **data)[0]["rain Jul"]) == {62}
    metres = monthly(tmp_path / "b.nc", 0.002, "m")
    assert set(read(OUTCOMES, metres, **data, units={"rain": "m/day"})[0]["rain Jul"]) == {62}
    for path, units, message in (
        (metres, {}, "rain:m/day"),
        (metres, {"rain": "in"}, "gives 'rain' in m, but data.units says in"),
        (monthly(tmp_path / "c.nc", 2.0, "furlongs"), {}, "a unit that diffins does not know"),
        (monthly(tmp_path / "d.nc", np.r_[-9999.0, 3, 4, 5]), {}, r"data.missing=\[-9999\]"),
    ):
        with pytest.raises(diffins.InputError, match=message):
            read(OUTCOMES, path, **data, units=units)


def test_what_a_grid_lacks_is_named(tmp_path, monkeypatch):
    path = monthly(tmp_path / "pr.nc", 60.0)

    def refused(message, weather=path, outcomes=OUTCOMES, **changes):
        with pytest.raises(diffins.InputError, match=message):
            read(outcomes, weather, **JULY | {"features": "pr"} | changes)

    refused("data.coordinates.*data.polygons", coordinates=None)
    refused("no zone lies on this grid", coordinates=["lon", "lat"])
    refused("there is no variable 'tmax'.*'pr'", features="tmax")
    refused("is given twice", [path, monthly(tmp_path / "again.nc", 61.0)])
    refused("no property holds the zones' ids", polygons=geojson(tmp_path / "z.json", c=[(0, 0), (1, 0), (1, 1)]))
    refused("not an area in degrees", polygons=geojson(tmp_path / "z.json", a=[(0, 0), (5e5, 0), (5e5, 6e6)]))
    whole = xr.load_dataset(path)
    xr.concat([whole, whole + 1], pd.Index([1, 2], name="member")).to_netcdf(tmp_path / "members.nc")
    refused(r"data.where={member:1}", tmp_path / "members.nc")
    assert set(
        read(OUTCOMES, tmp_path / "members.nc", **JULY | {"features": "pr"}, where={"member": "2"})[0]["pr Jul"]
    ) == {61}
    whole.to_netcdf(classic := tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    classic.write_bytes(classic.read_bytes()[:2000])
    refused("cut short|cannot be read", classic)
    xr.Dataset({"pr": (("zone", "year"), np.ones((2, 3)))}, {"year": YEARS}).to_netcdf(tmp_path / "bare.nc")
    refused("is a NetCDF file that does not say where", tmp_path / "bare.nc")
    monkeypatch.setattr(grids, "_MOST_VALUES", 100)
    refused("432 values around the zones, and the limit is 100")
    monkeypatch.setitem(sys.modules, "xarray", None)
    refused(r"is a NetCDF file.*pip install '.\[grids\]'")


def test_yearly_values_by_named_zone_are_a_table(tmp_path):
    rain = (("zone", "year"), [[1.0, 2, 3], [4, 5, 6]])
    xr.Dataset({"rain": rain}, {"zone": np.array([b"b", b"a"]), "year": YEARS}).to_netcdf(tmp_path / "zones.nc")
    assert read(OUTCOMES, tmp_path / "zones.nc", features="rain")[0].rain.tolist() == [4, 5, 6, 1, 2, 3]


def test_only_the_cells_around_the_zones_are_read(tmp_path, monkeypatch):
    sizes, window = [], netcdf.NetcdfField._window
    monkeypatch.setattr(
        netcdf.NetcdfField, "_window", lambda *given: sizes.append((found := window(*given)).size) or found
    )
    axes = {
        "time": pd.date_range("2001-01-01", periods=36, freq="MS"),
        "lat": np.linspace(58, 61, 300),
        "lon": np.linspace(-2, 2, 400),
    }
    xr.DataArray(np.full((36, 300, 400), 50, np.int8), axes, list(axes), "pr").to_netcdf(tmp_path / "fine.nc")
    assert set(read(OUTCOMES, tmp_path / "fine.nc", **JULY | {"features": "pr"})[0]["pr Jul"]) == {50}
    assert sum(sizes) == 2 * 9 * 36


def test_a_run_pays_from_a_grid_by_its_own_copy_of_the_polygons(tmp_path):
    outcomes, daily = diffins.synthetic_daily(zones=12, periods=30)
    by_month = daily.groupby(["zone", daily.date.dt.to_period("M").dt.start_time]).rain.sum()
    cells = by_month.unstack("zone").to_numpy().reshape(-1, 3, 4)
    grid(by_month.index.levels[1].to_numpy(), ppt=(cells / 10, "cm")).to_netcdf(tmp_path / "ppt.nc")
    corners = [(x - 2, 60 - y) for y in range(3) for x in range(4)]
    rings = {
        zone: [(x, y), (x + 1, y), (x, y + 1)] for zone, (x, y) in zip(outcomes.zone.unique(), corners, strict=True)
    }
    data = {"date": "date", "features": "rain", "polygons": geojson(tmp_path / "zones.geojson", **rings)}
    untrained = {"predictor": "linear", "method": "percentile", "evaluate": NO_FOLDS}
    diffins.train(outcomes, tmp_path / "ppt.nc", data=data, **untrained, out=tmp_path / "run")
    data["polygons"].unlink()
    run = diffins.load(tmp_path / "run")
    pd.testing.assert_frame_equal(run.pay(tmp_path / "ppt.nc"), run.pay(by_month.reset_index()), atol=1e-9)
    assert "polygon" in run.terms()["weather"]["grid_rule"]

    # So does a sheet that is written out and read back.
    cover = "{name: Dry, measure: total, from: 1 May, to: 30 June, pays: below, strike: 150, exit: 0, limit: 0.2}"
    geojson(tmp_path / "zones.geojson", **rings)
    (tmp_path / "sheet.yaml").write_text(f"season: [1 April, 30 September]\npolygons: zones.geojson\ncovers: [{cover}]")
    first = diffins.price(tmp_path / "sheet.yaml", tmp_path / "ppt.nc", data={"weather_zone": "code"})
    first.terms(tmp_path / "terms")
    data["polygons"].unlink()
    paid = diffins.price(tmp_path / "terms/sheet.yaml", tmp_path / "ppt.nc").pay(tmp_path / "ppt.nc").payout
    rain = by_month[by_month.index.get_level_values(1).month.isin([5, 6])].to_numpy().reshape(-1, 2).sum(axis=1)
    assert paid.to_numpy() == pytest.approx(0.2 * np.maximum(1 - rain / 150, 0))


def test_balis_means_match_a_count_of_points(data_folder):
    """Each polygon is filled with a fine lattice of points, and each point takes its cell's value."""
    polygons, rain = (
        data_folder / "dated/bali" / name for name in ("bali_regencies.geojson", "terraclimate_bali_ppt_1958_2024.nc")
    )
    features, ppt = json.loads(polygons.read_text())["features"], xr.load_dataset(rain).ppt.sel(time="1998-01-01")
    outcomes = pd.DataFrame({"zone": [each["properties"]["zone"] for each in features], "period": 1998, "loss": 0.1})
    found, _ = read(outcomes, rain, date="time", features="ppt", polygons=polygons, extra_weather=False)
    points = np.stack(np.meshgrid(np.arange(114.4, 115.75, 0.002), np.arange(-8.9, -8.0, 0.002)), -1).reshape(-1, 2)
    for each in features:
        parts = (
            each["geometry"]["coordinates"]
            if each["geometry"]["type"] == "MultiPolygon"
            else [each["geometry"]["coordinates"]]
        )
        lon, lat = points[sum(Outline(ring).contains_points(points) for part in parts for ring in part) % 2 == 1].T
        values = ppt.sel(lat=xr.DataArray(lat), lon=xr.DataArray(lon), method="nearest")
        expected = values.weighted(xr.DataArray(np.cos(np.radians(lat)))).mean()
        assert found.loc[each["properties"]["zone"], "ppt Jan"].item() == pytest.approx(float(expected), rel=1e-3)


def test_saskatchewans_rain_is_the_value_at_each_next_midnight(data_folder):
    folder = data_folder / "dated/saskatchewan"
    outcomes = pd.DataFrame({"zone": "rm", "period": [2020, 2021, 2022], "loss": 0.1, "lat": 49.11, "lon": -101.42})
    found, _ = read(outcomes, folder, **JULY | {"season": ["05-01", "08-31"]})
    cell = xr.load_dataset(folder / "data_2021.nc").isel(latitude=1, longitude=2)
    assert found["rain Jun"].iloc[1] == pytest.approx(
        1000 * cell.tp.sel(time=pd.date_range("2021-06-02", "2021-07-01")).sum().item(), rel=1e-5
    )
    highs = cell.t2m.sel(time="2021-07").resample(time="D").max() - 273.15
    assert found["tmax Jul"].iloc[1] == pytest.approx(highs.mean().item(), rel=1e-5)
