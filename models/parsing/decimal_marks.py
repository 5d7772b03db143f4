"""The numbers of a table, whose decimals a point or a comma may mark."""

import re
from collections.abc import Sequence

import numpy as np

from thetasweep.models.errors import StudyError, shown
from thetasweep.models.names import normalise

_SURE_POINT = re.compile(r"(?<![0-9])(0?|[0-9]{4,})\.|\.(?![0-9]{3}(?![0-9eE]))")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?")


class DecimalMarks:
    """Reads numbers, and keeps the evidence for whether a comma or a point marks their decimals.

    `1,234` may be a thousand times what it seems. So may `1.234` between semicolons, which go
    with decimal commas.
    """

    def __init__(self, delimiter: str = ",") -> None:
        self.point_is_decimal = delimiter != ";"
        self.points = self.comma = self.ambiguous = ""  # where each was first seen, for messages

    def numbers(self, name: str, lines: Sequence[int], texts: Sequence[str]) -> list[float]:
        if not self.points and "." in "".join(texts):
            line, text = next(row for row in zip(lines, texts, strict=True) if "." in row[1])
            self.points = f"{shown(text.strip())} on line {line}"
        if not self.point_is_decimal:
            self.point_is_decimal = bool(_SURE_POINT.search(" ".join(texts)))
        try:
            numbers = list(map(float, texts))
            if not np.isnan(numbers).any():
                return numbers
        except ValueError:
            pass
        return [self.number(name, *row) for row in zip(lines, texts, strict=True)]

    def number(self, name: str, line: int, field: str) -> float:
        text = normalise(field).strip().replace("−", "-").replace("∞", "inf").replace("．", ".")
        if _DECIMAL_COMMA.fullmatch(text):
            if _GROUPED.fullmatch(text):
                self.ambiguous = self.ambiguous or f"{shown(text)} on line {line}"
            else:
                self.comma = self.comma or f"{shown(text)} on line {line}"
            text = text.replace(",", ".")
        try:
            if (number := float(text)) == number:
                return number
        except ValueError:
            pass
        fault = f"{shown(field.strip())} is not a plain number" if text else "the value is missing"
        if re.fullmatch(r"[-+]?[0-9]+([.,'’\s][0-9]+)+", text):
            fault += "; save the numbers with no thousands separator"
        raise StudyError(f"line {line}, column {name!r}: {fault}")

    def check(self) -> None:
        if self.points and (comma := self.comma or self.ambiguous):
            raise StudyError(
                f"{comma} has a comma, but {self.points} has a point; save the numbers with one "
                "decimal mark and no thousands separator"
            )
        if self.points and not self.point_is_decimal:
            raise StudyError(
                f"the point in {self.points} may mark decimals or thousands; save the table with "
                "commas between its columns, decimal points and no thousands separator"
            )
        if self.ambiguous and not self.comma:
            raise StudyError(
                f"the comma in {self.ambiguous} may mark decimals or thousands; save the numbers "
                "with a decimal point and no thousands separator"
            )
