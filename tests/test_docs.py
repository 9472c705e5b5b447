"""Every `python` block and every `$` command of the manual runs. Blocks marked `sh` need data or take minutes."""

import re
import shlex
from pathlib import Path

import example_files
import pandas as pd
import pytest
import yaml
from helpers import ROOT, by_station, claims_table, daily_tables

import diffins

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def write_example_tables():
    table = diffins.synthetic_portfolio(zones=12, periods=30)
    table["yield"] = (80 + table.period) * (1 - table.pop("loss"))
    names = {"zone": "county", "period": "year", "hectares": "acres"}
    table = table.rename(columns=lambda name: names.get(name, name.replace("heat", "temp")))
    claims_table().to_csv("claims.csv", index=False)
    table.to_csv("corn.csv", index=False)
    table["fips"] = "170" + table.county.str[-2:]
    table.filter(regex="fips|year|rain|temp").to_csv("weather.csv", index=False)
    export = {"Year": table.year, "State ANSI": 17, "County ANSI": table.fips.str[2:], "Value": table["yield"]}
    pd.DataFrame(export).to_csv("quickstats.csv", index=False)
    outcomes, daily = daily_tables()
    daily, data = by_station(outcomes, daily)
    outcomes.assign(**{"yield": 100 * (1 - outcomes.pop("loss"))}).rename(columns=names).to_csv(
        "yields.csv", index=False
    )
    data["stations"].to_csv("stations.csv", index=False)
    daily.to_parquet("daily.parquet")
    daily[daily.date > "2020"].to_parquet("daily_new.parquet")
    table[table.year == 30].drop(columns="yield").assign(year=31).to_csv("next_season.csv", index=False)


SLOW = dict.fromkeys(
    (
        "README.md",
        "covers.md",
        "insurer.md",
        "measured-yields.md",
        "learner.md",
        "pool.md",
        "pretraining.md",
        "scaling.md",
        "sheets.md",
        "test-an-idea.md",
        "validation.md",
        "worked-example.md",
        "your-own-model.md",
    ),
    pytest.mark.slow,
)


@pytest.mark.parametrize("page", [pytest.param(page, id=page.name, marks=SLOW.get(page.name, ())) for page in PAGES])
def test_examples_run(page, cli, saved_run):
    text, names = page.read_text(), {}
    write_example_tables()
    if page.name == "worked-example.md":
        example_files.write(Path("raw"))
    if page.name != "getting-started.md":
        saved_run.save("first")
    for language, block in re.findall(r"```(python|console|yaml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        if language == "yaml":
            Path("maize.yaml").write_text(block)
        for command in re.findall(r"^\$ diffins (.*)", block.replace("\\\n", ""), re.MULTILINE):
            result = cli(*shlex.split(command))
            assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())):
        path = page.parent / (target or page.name)
        assert path.exists()
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_setting_that_the_manual_names_exists():
    known = {"objective.multiple"}  # which the architecture's example adds
    for file in (ROOT / "conf").glob("**/*.yaml"):
        values = yaml.safe_load(file.read_text())
        groups = values if file.name in ("config.yaml", "pool.yaml") else {file.parent.name: values}
        known |= {f"{group}.{key}" for group, keys in groups.items() if isinstance(keys, dict) for key in keys}
    groups = "data|predictor|method|objective|pricing|contract|optimizer|evaluate|compare|compute|pool"
    named = set(re.findall(rf"[`' ]((?:{groups})\.\w+)[`=]", "".join(page.read_text() for page in PAGES)))
    assert len(named) > 50 and named - known == set()


def test_the_api_page_names_every_public_name_as_code():
    prose = re.sub(r"(?s)```.*?```", "", (ROOT / "docs/reference/api.md").read_text())
    named = set(re.findall(r"`(?:diffins\.)?(\w+)(?:\([^`]*\))?`", prose))
    public = {*diffins.__all__, *diffins.covers.__all__, *diffins.losses.__all__, *diffins.measures.__all__}
    assert public - named == set()


def test_the_readme_leads_to_every_page():
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]*)", PAGES[0].read_text())}
    assert set(PAGES[1:]) - linked == set()
