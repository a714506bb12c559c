"""Tables as spreadsheets save them: any common encoding and separator, a title, blank rows."""

import csv
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from risnet.core.errors import InputError
from risnet.io.text import read_lines

_SEPARATORS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Row(NamedTuple):
    """A row's place, for messages, and its trimmed cells by column name."""

    place: str
    cells: dict[str, str]

    def number(self, column: str) -> float:
        """The cell as a finite number, with a decimal point or a decimal comma."""
        text = self.cells[column].replace("\N{MINUS SIGN}", "-").replace(",", ".")
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise InputError(f"{self.place}: {column} must be a plain number, not {self.cells[column]!r}")
        return float(text)


def _column_name(cell: str) -> str:
    """`Gain (dB)` and `gain_db` are one name."""
    return "_".join(re.findall(r"[a-z0-9]+", cell.lower()))


def _header(lines: list[str], required: Collection[str], path: Path) -> tuple[int, str, list[str]]:
    """The index, separator and names of the line that holds most of the required columns."""
    candidates = [
        (index, separator, [_column_name(cell) for cell in line.split(separator)])
        for index, line in enumerate(lines[:50])
        for separator in _SEPARATORS
    ]
    index, separator, names = max(
        candidates, key=lambda c: len(set(c[2]) & set(required)), default=(0, ",", [])
    )
    if missing := [name for name in required if name not in names]:
        raise InputError(f"{path} lacks the column{'s' * (len(missing) > 1)} {', '.join(missing)}")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path} has the column {twice[0]} twice")
    return index, separator, names


def read_table(path: Path, required: Collection[str]) -> list[Row]:
    """The rows below the header that names the `required` columns."""
    lines = read_lines(path)
    index, separator, names = _header(lines, required, path)
    width = max(column for column, name in enumerate(names, 1) if name)
    reader = csv.reader(lines[index + 1 :], delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells, place = [cell.strip() for cell in raw], f"{path}, line {index + 1 + reader.line_num}"
            if not any(cells) or cells[0].startswith("#") or list(map(_column_name, cells)) == names:
                continue
            if any(cells[width:]) or (separator == "," and len(cells) > len(names)):
                raise InputError(
                    f"{place} has more cells than the header; with decimal commas, separate by semicolons"
                )
            rows.append(Row(place, dict(zip(names, cells + [""] * len(names), strict=False))))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}") from None
    return rows
