"""diffins outlook"""

import sys

from .._jobs.outlook import in_words, outlook_of
from .._jobs.run import load, opened_on
from .._paying.paying import Switches
from .arguments import Arguments
from .console import new_folder
from .pay import reading_changes, write_table
from .user_code import take_user_code

_HEADER = rb"zone,period,expected,low,high,chance.*"


def run(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    switches = Switches(arguments.switch("skip_unknown"), arguments.switch("accept_extremes"), False, False)
    loaded = load(arguments.paths[0], **take_user_code(arguments))
    is_one_file = (arguments.out or "").lower().endswith(".csv")
    folder = None if is_one_file else arguments.out or new_folder("outlook")
    with opened_on(loaded, arguments.take_device()) as opened:
        found = outlook_of(opened, arguments.paths[1:], reading_changes(arguments) or {}, switches, folder, overwrite)
    where = f"Wrote {folder}: see report.html, outlook.csv and portfolio.csv."
    if is_one_file:
        where = write_table(found.zones, arguments.out, overwrite, _HEADER) + "."
    elif arguments.out is None:
        write_table(found.zones, None, overwrite, _HEADER)
    print(in_words(found), where, sep="\n", file=sys.stdout if arguments.out else sys.stderr)
