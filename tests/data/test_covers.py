import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import diffins
from diffins import covers

RANDOM = np.random.default_rng(0)
TMAX = 24 + 6 * RANDOM.normal(size=(3, 365))
TMIN = TMAX - RANDOM.uniform(4, 14, TMAX.shape)
RAIN = np.round(RANDOM.exponential(9, TMAX.shape) * (RANDOM.random(TMAX.shape) < 0.25), 1)
JULY = 181, 211
ON_THRESHOLDS = {
    "degree_days_above": (TMAX, 28.3),
    "degree_days_below": (TMAX, 21.3),
    "rain_deficit": (RAIN, 200.0),
    "rain_excess": (RAIN, 10.0),
    "shortfall": (TMAX, 27.0),
    "excess": (TMAX, 21.0),
    "dry_spell_days": (RAIN, 3.0),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.slow
def test_the_exact_forms_agree_with_xclim():
    with warnings.catch_warnings(action="ignore"):
        import xarray as xr
        from xclim import indices

        def labelled(values, unit):
            latitude = xr.DataArray([-35.0, 5, 48], dims="lat", attrs={"units": "degrees_north"})
            coordinates = {"lat": latitude, "time": pd.date_range("2001-01-01", periods=365)}
            return xr.DataArray(values, coordinates, ["lat", "time"], attrs={"units": unit})

        tmax, tmin, rain = labelled(TMAX, "degC"), labelled(TMIN, "degC"), labelled(RAIN, "mm/d")
        july = {"time": "2001-07-01"}
        above = indices.cooling_degree_days(tmax, "28.3 degC", "MS").sel(july)
        below = indices.heating_degree_days(tmax, "21.3 degC", "MS").sel(july)
        total = indices.precip_accumulation(rain, freq="MS").sel(july).values
        longest = indices.maximum_consecutive_dry_days(rain, "1 mm/d", freq="YS")
        demand = 86_400 * indices.potential_evapotranspiration(tasmin=tmin, tasmax=tmax, method="HG85").transpose(
            "lat", "time"
        )

    np.testing.assert_allclose(covers.degree_days_above(TMAX, 28.3, *JULY), above)
    np.testing.assert_allclose(covers.degree_days_below(TMAX, 21.3, *JULY), below)
    np.testing.assert_allclose(covers.rain_deficit(RAIN, 70, *JULY), np.maximum(70 - total, 0))
    np.testing.assert_allclose(covers.rain_excess(RAIN, 70, *JULY), np.maximum(total - 70, 0))
    np.testing.assert_array_equal(covers.dry_run(RAIN).max(axis=1), longest.squeeze())
    # xclim has another approximation of the sun's path, which differs most where the winter sun is low.
    np.testing.assert_allclose(covers.evaporation(TMAX, TMIN, [-35, 5, 48], np.arange(1, 366)), demand, rtol=0.07)


def test_radiation_is_that_of_the_faos_worked_example():
    # Example 8 of paper 56: 32.2 MJ on 3 September at 20° south.
    assert covers.evaporation([29.0], [20.0], -20, [246]) == pytest.approx(0.0023 * 0.408 * 32.2 * 42.3 * 3, rel=1e-3)


@given(st.lists(st.sampled_from([0, 0, 0, 0.9, 1, 7]), min_size=1, max_size=30), st.integers(0, 4), st.integers(0, 29))
def test_dry_spells_against_a_plain_count(rain, length, start):
    start %= len(rain)
    expected = sum(day >= length and max(rain[day - length : day + 1]) < 1 for day in range(start, len(rain)))
    assert covers.dry_spell_days(rain, length, start, 29) == expected


def test_the_bucket_decays_geometrically_and_settles_where_rain_meets_evaporation():
    np.testing.assert_allclose(covers.soil_water(np.zeros(40), 5.0), 150 * (1 - 5 / 150) ** np.arange(1, 41))
    assert covers.soil_water(np.full(999, 2.0), 5.0, capacity=100)[-1] == pytest.approx(40)
    assert covers.soil_water([0, 0, 500], 5.0)[-1] == 150


def test_a_missing_day_is_never_a_dry_one():
    rain = np.array([5, 0, np.nan, 0, 0, 5, 0])
    assert np.isnan([covers.rain_deficit(rain, 20, 0, 6), covers.dry_spell_days(rain, 1, 3, 4)]).all()
    assert covers.rain_deficit(np.ma.masked_invalid(rain), 20, 3, 6) == 15


@pytest.mark.parametrize("name", ON_THRESHOLDS)
def test_each_smooth_form_is_exact_at_zero_and_has_the_right_gradients(name):
    (series, threshold), exact, smooth = ON_THRESHOLDS[name], getattr(covers, name), getattr(covers, f"smooth_{name}")
    start, end = np.array([150.0, 160, 170]), np.array([200.0, 215, 230])  # a window for each place
    expected = exact(series, threshold, start, end)
    np.testing.assert_allclose(smooth(series, threshold, start, end, smoothing=0.0, softness=0.0), expected)
    assert expected.all() and expected[1] == pytest.approx(exact(series[1], threshold, 160, 215))

    function = jax.jit(lambda *terms: smooth(*terms, smoothing=0.55, softness=2.0))
    check_grads(
        function, (series, threshold + 0.13, start + 0.2, end + 0.2), order=1, modes=["rev"], eps=1e-6, rtol=1e-4
    )


def test_the_smooth_bucket_is_exact_at_zero_and_differentiable_in_its_capacity():
    def held(capacity, tmax, smoothing):
        demand = covers.evaporation(tmax, TMIN, np.full(3, 40.0), np.arange(1, 366))
        return covers.smooth_soil_water(RAIN, demand, capacity, smoothing=smoothing)

    exact = covers.soil_water(RAIN, covers.evaporation(TMAX, TMIN, np.full(3, 40.0), np.arange(1, 366)), 60)
    np.testing.assert_allclose(held(60.0, TMAX, 0.0), exact)
    check_grads(jax.jit(lambda *terms: held(*terms, 2.0)), (60.0, TMAX), order=1, modes=["rev"], eps=1e-6, rtol=1e-4)


SHARP = {"smoothing": 0.0, "softness": 0.0}


@pytest.mark.parametrize(
    ("name", "level"),
    [("degree_days_above", 2), ("degree_days_below", 2), ("rain_deficit", 99), ("rain_excess", 9), ("shortfall", 5),
     ("excess", 1), ("dry_spell_days", 1)],
)  # fmt: skip
def test_a_smooth_cover_treats_gaps_as_its_exact_twin_does(name, level):
    random = np.random.default_rng(0)
    rain = random.exponential(5, (60, 40)) * (random.random((60, 40)) < 0.5)
    is_gap = random.random(rain.shape) < 0.04
    exact, smooth = getattr(covers, name), getattr(covers, f"smooth_{name}")
    for series in (np.where(is_gap, np.nan, rain), np.ma.array(np.where(is_gap, -9999, rain), mask=is_gap)):
        expected = exact(series, level, 10, 25)
        np.testing.assert_allclose(smooth(series, level, 10, 25, **SHARP), expected, rtol=1e-4, atol=1e-4)
    assert 0 < np.isnan(expected).sum() < is_gap.any(axis=1).sum()
    whole = np.where(np.arange(40) == 35, np.nan, rain[0])
    slopes = jax.grad(lambda *given: smooth(*given, 25, smoothing=0.5, softness=1.0), (0, 1, 2))(
        whole, 1.0 * level, 10.0
    )
    assert all(np.isfinite(each).all() for each in slopes)
    for function, widths in ((exact, {}), (smooth, SHARP)):
        with pytest.raises(diffins.InputError, match="holds no step"):
            function(rain, level, 0, -1, **widths)


def test_smooth_soil_water_is_unknown_only_after_a_gap():
    rain = np.ma.masked_equal([0.0, 9, -1, 4], -1)
    np.testing.assert_allclose(
        covers.smooth_soil_water(rain, 5.0, smoothing=0), covers.soil_water(rain, 5.0), rtol=1e-6
    )
