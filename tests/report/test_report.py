import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import COLUMNS, NO_FOLDS, claims_table, given_table
from playwright.sync_api import sync_playwright

import diffins

NAMES = ["<b>bold</b>", "=1+1", "</script><img src=x onerror=alert(1)>", "$a^$ {{7*7}}", "São Tomé", "北京"]


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("put Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def opened(browser):
    """Opens a folder's report, and holds it to no errors, no dialogs and no requests beyond the file."""
    page, trouble = browser.new_page(), []
    for event in ("pageerror", "dialog", "console"):
        page.on(event, lambda happening: trouble.append(happening))
    page.on("request", lambda request: request.url.endswith("/report.html") or trouble.append(request.url))

    def open_report(folder):
        page.goto(Path(folder, "report.html").absolute().as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        return page

    yield open_report
    page.close()
    assert not trouble


def listed(page):
    return page.locator("#zones td button").all_text_contents()


@pytest.mark.draws
def test_a_run_opens_with_the_decision_and_keeps_names_as_text(opened, table, tmp_path):
    table = table.replace({"zone": dict(zip(table.zone.unique(), NAMES, strict=False))})
    table = table.rename(columns={"rain_mid": "rain_<i>$x^$"}).assign(period=table.period.map("<u>{}".format))
    run = diffins.train(table, data=COLUMNS | {"coordinates": ["lat", "lon"]}, out=tmp_path / "run")
    page, held, contracts = opened(run.folder), run.metrics["held_out"], run.contracts.set_index("zone")
    cards = page.locator(".cards").first
    assert all(f"{held[f'risk_reduction{end}']:.1%}" in cards.inner_text() for end in ("", "_low", "_high"))
    assert f"{held['loss_ratio']:.0%}" in cards.inner_text() and cards.bounding_box()["y"] < 200
    assert page.locator("img").count() == 8 and page.locator("td b, i, u").count() == 0
    assert listed(page) == list(contracts.index)

    page.click("th >> text=fall in risk")
    assert listed(page) == list(contracts.held_out_risk_reduction.sort_values().index)
    page.fill("#search", "sao t")
    terms, words = contracts.loc["São Tomé"], page.inner_text("#zones tbody")
    assert f"Starts paying at {terms.trigger:.3g}" in words and f"in full at {terms.exit:.3g}" in words
    assert f"Paid in {terms.payout_frequency:.0%}" in words and listed(page) == ["São Tomé"]
    page.click("#zones td button")
    assert page.locator(".drawing circle").count() == 30


@pytest.mark.slow
@pytest.mark.draws
def test_ten_thousand_zones_stay_small_and_searchable(opened, tmp_path):
    table = given_table(zones=10_000, periods=45).assign(
        lat=lambda t: t.index // 4500, lon=lambda t: t.index // 45 % 100
    )
    settings = {"data": {"coordinates": ["lat", "lon"]}, "predictor": "given", "method": "strike"}
    diffins.train(table.assign(lat=table.lat / 2), **settings, evaluate=NO_FOLDS, out=tmp_path / "run")
    assert (tmp_path / "run/report.html").stat().st_size < 5e6
    page = opened(tmp_path / "run")
    assert "Nothing was held out" in page.inner_text("body")
    page.click("#next")
    assert page.inner_text("#count") == "26–50 of 10,000"
    page.fill("#search", "z9876")
    assert listed(page) == ["z9876"]


@pytest.mark.draws
def test_a_comparison_and_a_pool_study_have_pages(opened, table, cli):
    compared = diffins.compare(table, data=COLUMNS, compare={"methods": ["strike", "joint"]}, out="methods")
    assert f"{compared.risk_reduction_low.iloc[-1]:.1%}" in opened("methods").locator(".card").last.inner_text()
    claims = claims_table().replace({"region": {"r0": NAMES[0], "r1": NAMES[1]}, "crop": {"c0": NAMES[2]}})
    diffins.pool(claims, pool={"paths": 100}, out="pool")
    page = opened("pool")
    assert set(NAMES[:3]) < set(page.locator("td").all_text_contents()) and page.locator("img").count() == 3
    assert "'=1+1" in Path("pool/regions.csv").read_text()
    for folder in ("methods", "pool"):
        first = Path(folder, "report.html").read_bytes()
        Path(folder, "report.html").unlink()
        assert cli("report", folder).returncode == 0 and Path(folder, "report.html").read_bytes() == first


def test_the_drivers_are_the_features_that_made_the_losses(table, tmp_path):
    table["loss"] = 0.5 - 0.1 * table.groupby("zone").heat_late.transform(lambda x: (x - x.mean()) / x.std(ddof=0))
    diffins.train(table, data=COLUMNS, predictor="linear", method="two_stage", evaluate=NO_FOLDS, out=tmp_path)
    with np.load(tmp_path / "index.npz") as arrays:
        found = dict(arrays)
    assert json.loads((tmp_path / "labels.json").read_text())["feature_names"][found["shown"][0]] == "heat_late"
    assert np.sort(found["importance"])[-2] < found["importance"].max() / 10
    np.testing.assert_allclose(found["response"][0], 0.5 - 0.1 * found["shifts"], atol=0.02)
