"""What the commands are, and their help."""

from dataclasses import dataclass
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = next(folder for folder in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if folder.is_dir())
_ANY = 2**31  # a shell may make any number of paths of a pattern
_HYDRA = ("--cfg", "--resolve", "--info", "--config", "--config-dir", "--config-path", "--config-name")
_SETTINGS = """
  out=FOLDER  overwrite=false  resume=false  experiment=NAME
  --cfg [job|hydra|all]  print the settings and stop. --resolve fills in Hydra's, and --info says where they came from
  --config FILE          start from a YAML file, such as a run's config.yaml
  --config-dir DIR       also look in DIR for config groups, such as experiment/
  --config-path DIR      look there first, as for an edited copy of conf/. --config-name NAME replaces config.yaml

Any of these settings is changed by an override, such as predictor=linear or 'data.features=[rain_*,temp_*]':
{config}"""

_ON_THE_CPU = "\nIt uses the CPU, unless compute.device=auto|gpu|tpu is given."


@dataclass(frozen=True)
class Command:
    module: str  # which has its `run_NAME`
    syntax: str
    summary: str
    paths: range  # how many positional arguments it takes
    details: str = ""
    flags: tuple[str, ...] = ()
    device: str = "auto"  # unless compute.device is given

    def help(self, name: str) -> str:
        details = self.details.replace("{config}", (CONF / "config.yaml").read_text(encoding="utf-8"))
        return f"usage: diffins {name} {self.syntax}\n\n{self.summary}\n{details}".rstrip()


COMMANDS = {
    "fetch": Command(
        "fetch",
        "[NAME [ZONES]] [key=value ...] out=FOLDER",
        "Download a public data set, or NASA POWER's weather for your own ZONES. With no NAME, list the sets.",
        range(_ANY),
        """
  'states=[IL,IA]'|corn_belt|all                  for us_corn and us_soybeans
  'years=[1990,2025]'                             for those and power
  data.zone=zone  'data.coordinates=[lat,lon]'    how to read ZONES, as are data.where, data.encoding and the like
  mirror=URL  cache=FOLDER  overwrite=false

After an interruption, repeat the command. It goes on from the last whole file.""",
    ),
    "inspect": Command(
        "inspect",
        "TABLE [WEATHER] [key=value ...]",
        "Show what the files hold, without training, and suggest a train command.",
        range(1, _ANY),
        "\nTABLE and WEATHER may each be a file, a folder, a zip or a pattern such as 'weather/*.csv'.\n"
        "It guesses any data.* setting that is not given, and exits 2 if train would refuse the files.",
        _HYDRA[3:],
    ),
    "train": Command(
        "train",
        "[TABLE [WEATHER]] [key=value ...]",
        "Learn an index and its contracts. With no TABLE, use the built-in synthetic portfolio.",
        range(_ANY),
        "\n  -m                     run every combination of key=a,b,c, and rank them by held-out risk" + _SETTINGS,
        (*_HYDRA, "-m"),
    ),
    "template": Command(
        "fetch", "[NAME] [out=FILE]", "Copy out a term sheet to edit. With no NAME, list the templates.", range(2)
    ),
    "price": Command(
        "train",
        "SHEET WEATHER [OUTCOMES] [key=value ...]",
        "Price a term sheet as it is written. With OUTCOMES, score it too. The result is a run.",
        range(2, _ANY),
        "\nSHEET is a YAML file such as diffins terms writes, or a run that has one. The settings are those of train:\n"
        "  data.weather_zone=COLUMN  data.date=date                 how to read WEATHER\n"
        "  data.zone=zone  data.period=period  data.crop_yield=COLUMN   how to read OUTCOMES\n"
        "  pricing.cost_of_capital=0.15  pricing=capital|loading  out=FOLDER  overwrite=false",
        _HYDRA,
    ),
    "pretrain": Command(
        "studies",
        "PANELS [DATA_FOLDER] [key=value ...] out=FOLDER",
        "Train one checkpoint on several panels, for predictor=pretrained.",
        range(1, 3),
        "\nPANELS is a YAML file that gives each panel's table, weather and data, or the shipped summer_crops.\n"
        "Its paths are relative to DATA_FOLDER, or else to the file. The usual settings:\n"
        "  method=joint|two_stage  optimizer.batch_zones=8  optimizer.least_squares_steps=300  optimizer.steps=200\n"
        "  objective.tail=0.2  pricing.max_premium=0.05  compute.stream=false  seed=0  overwrite=false  resume=false",
        _HYDRA,
    ),
    "pay": Command(
        "runs",
        "RUN TABLE [policies=FILE] [out=FILE.csv]",
        "Work out the payouts for new periods. TABLE needs no outcomes.",
        range(2, _ANY),
        "\nWithout out=, the CSV goes to standard output. skip_unknown=true leaves the payouts of zones without a\n"
        "contract empty. data.zone=, data.encoding= and the like say how to read TABLE.\n"
        "A row is left empty, with its reason, if its weather is a code for a gap, seems to be in other units, rests\n"
        "on a doubtful reading or is unfinished. accept_extremes=true vouches for the units and the readings, and\n"
        "accept_unfinished=true fills in a season's last days. A payout that depends on how a gap is filled is held\n"
        "too, unless accept_gaps=true. With dated weather, further columns give the stations\n"
        "that stood in, and each cover's value and share of the payout. explain=false leaves them out.\n"
        "policies=FILE gives the money owed on each of its rows, which have policy, zone, sum_insured and any period.\n"
        "A run of your own predictor needs predictor._target_=MODULE.CLASS again." + _ON_THE_CPU,
        device="cpu",
    ),
    "outlook": Command(
        "runs",
        "RUN WEATHER [policies=FILE] [out=FOLDER|FILE.csv]",
        "Give the likely payouts of an unfinished season, by finishing it with each past year's weather.",
        range(2, _ANY),
        "\nIt takes the latest season in WEATHER, and the data.* settings, skip_unknown= and accept_extremes= of pay.\n"
        "policies=FILE gives the reserve on those policies, in money.\n"
        "The folder has the tables, and a page with a map and a fan chart. Without out=, the zones' CSV is printed "
        "too." + _ON_THE_CPU,
        device="cpu",
    ),
    "payouts": Command(
        "runs",
        "RUN [RUN ...] [seasons=N] [out=FOLDER]",
        "Write each zone's payout in every recorded season, and in simulated ones, as tables for a reinsurer.",
        range(1, _ANY),
        "\nFor one run, the simulated seasons are by default those that its capital came from. Several runs get\n"
        "seasons that can be added, and a table of each one's capital alone, its share of the whole, and the saving.",
        device="cpu",
    ),
    "terms": Command(
        "runs",
        "RUN [out=FOLDER] ['zones=[a,b]']",
        "Write the term sheet: a page for each zone, the same as JSON, and a workbook that works out a payout.",
        range(1, 2),
        "\nIt goes to RUN/terms, unless out= is given. overwrite=true replaces files that were changed.\n"
        "Under contract.form=sheet it also writes sheet.yaml, which you can edit and give to price or train."
        + _ON_THE_CPU,
        device="cpu",
    ),
    "validate": Command(
        "runs",
        "RUN",
        "Hold a run against the exact LP. Exits 1 if it fails.",
        range(1, 2),
        "\nA run of your own predictor or objective needs predictor._target_= or objective._target_= again.",
    ),
    "compare": Command(
        "studies",
        "[TABLE [WEATHER]] [key=value ...]",
        "Run every method on the same held-out folds.",
        range(_ANY),
        "\ncompare.match_cost=true gives every method the strike method's cost as its budget.\n"
        "'compare.methods=[strike,joint]' picks the methods, and compare.reference the one that leads are over.\n"
        "compare.seeds=3 averages three seeds. panels=FILE takes several panels, listed as for pretrain.\n" + _SETTINGS,
        _HYDRA,
    ),
    "benchmark": Command(
        "studies",
        "FOLDER [key=value ...]",
        "Run the public suite of comparisons, on generated tasks and on the fetched data in FOLDER.",
        range(1, 2),
        "\nquick=true runs a few tasks, and 'tasks=[development/*,*corn*]' those that match. resume=true goes on.\n"
        "predictor._target_= or method._target_= adds your own code. Other settings of compare apply to every method.",
        ("--cfg", "--config-dir"),
    ),
    "sweep": Command(
        "studies",
        "[TABLE [WEATHER]] [key=a,b,c ...]",
        "Train a grid of real-valued settings side by side. By default, the frontier of protection against premium.",
        range(_ANY),
        _SETTINGS,
        _HYDRA,
    ),
    "pool": Command(
        "studies",
        "TABLE|RUN [RUN ...] [key=value ...]",
        "Simulate an insurer's solvency under nine ways to pool and reinsure its claims.",
        range(1, _ANY),
        """
TABLE has a row for each region, crop and year. The payouts of one RUN or several serve too. The usual settings:
  data.region=region (or state)  data.crop=crop  data.year=year  data.liability=liability  data.indemnity=indemnity
  pool.years=30  pool.paths=5000  pool.interest=0.03  pool.search=gradient|genetic
  pool.brokerage=0.35  pool.group_brokerage=0.25  pool.selective_brokerage=0.3
  seed=0  out=FOLDER  overwrite=false

  --cfg            print every setting and stop
  --config FILE    start from a YAML file, such as a study's config.yaml""",
        ("--cfg", "--config"),
    ),
    "reproduce": Command(
        "studies",
        "NAME [TABLE] [key=value ...]",
        "Set a paper's tables beside ours.",
        range(1, _ANY),
        "\n  velarde          replications=100 generators=[logistic,logistic_cubic,linear,quadratic] seed=0"
        "\n  fan TABLE        seeds=40 iterations=500 resamples=200 last_training_year=2003 data.zone=county ..."
        "\n  wang             tail=0.05 upper=100 mu=3 sigma=0.75 samples=200000"
        "\n  porth TABLE      the settings of diffins pool",
    ),
    "device": Command(
        "studies",
        "[key=value ...]",
        "Check an accelerator: train built-in examples on it and on the CPU, compare the contracts, and time both.",
        range(1),
        "\n  compute.device=auto|cpu|gpu|tpu  compute.devices=auto  compute.block_zones=auto  compute.stream=false",
    ),
    "report": Command(
        "runs", "FOLDER", "Write report.html again, for a run, a comparison or a sweep.", range(1, 2), device="cpu"
    ),
}


def overview() -> str:
    entries = (f"  diffins {name} {command.syntax}\n      {command.summary}" for name, command in COMMANDS.items())
    more = "\n'diffins COMMAND --help' says more, and 'diffins --version' gives the version."
    return "\n".join(["usage: diffins COMMAND ...\n\nDesign agricultural index insurance.\n", *entries, more])
