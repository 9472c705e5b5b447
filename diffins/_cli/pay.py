"""diffins pay"""

import re
import sys
from pathlib import Path

from .._common.errors import InputError
from .._jobs.run import load
from .._reading.table import csv_bytes
from .._settings import Data, Group
from .._store.folder import write_whole
from .._store.paying import Switches
from .arguments import Arguments
from .config import plain_settings
from .user_code import take_user_code

_ROUNDING = 1e-8


class _Reading(Group):
    data: Data = Data()


def run(arguments: Arguments) -> None:
    overwrite, typed = arguments.switch("overwrite"), {word.partition("=")[0] for word in arguments.overrides}
    switches = {key: arguments.switch(key) for key in Switches._fields if key in typed}
    user_code = take_user_code(arguments)
    data = plain_settings(arguments, _Reading()).get("data")
    payouts = load(arguments.paths[0], **user_code).pay(arguments.paths[1:], data=data, **switches)
    content = csv_bytes(payouts)
    if arguments.out is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
        return
    out = Path(arguments.out).expanduser()
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz"):
        raise InputError(f"out={out}: payouts are written as CSV. Give a name that ends in .csv.")
    if out.exists() and not overwrite and not _holds_payouts(out):
        raise InputError(f"{out} exists and does not hold payouts. Choose another out=, or add overwrite=true.")
    verb = "Replaced" if out.exists() else "Wrote"
    write_whole(out, content)
    paid = int((payouts["payout"] > _ROUNDING).sum())
    empty = int(payouts["payout"].isna().sum())
    unsettled = f", and {empty:,} are left empty" if empty else ""
    print(f"{verb} {out}: {paid:,} of {len(payouts):,} rows are paid{unsettled}.")


def _holds_payouts(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline(10_000).strip()
    columns = rb"zone,period,predicted_loss,payout(,location|,unit|,unpaid_because)*(,stood_in(,\"?cover_.*)?)?"
    return not header or bool(re.fullmatch(columns, header))
