"""Several names in one text, as a row of CSV: a name that holds a comma stands in double quotes."""

import csv
import io
import re
from collections.abc import Iterable


def join_names(names: Iterable[str]) -> str:
    return ",".join(_quoted(name) if re.search(r'[,"\r\n]|^ ', name) else name for name in names)


def split_names(text: str) -> list[str]:
    rows = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    return [name for row in rows for name in row if name]


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
