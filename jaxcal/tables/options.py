"""The options that say what cells mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxcal.numerics.checks import flag, one_of, whole_number

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


@dataclass(frozen=True)
class Options:
    """As for `read_table`, once checked. Words are in lower case."""

    decimal: str | None
    dayfirst: bool | None
    year: int | None
    text: list[str]
    dates: dict[str, str | bool | None]
    missing: list[str]
    censored: dict[str, str]
    expects_limits: bool

    @property
    def missing_numbers(self) -> list[float]:
        """They are matched by value, so that -999 stands for -9.99E+02 too."""
        return [float(word) for word in self.missing if re.fullmatch(_NUMBER, word)]

    @classmethod
    def read(
        cls,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        year: int | None = None,
        text: Any = (),
        dates: Any = (),
        missing: Any = (),
        censored: Any = None,
    ) -> "Options":
        return cls(
            None if decimal is None else one_of("decimal", decimal, ".,"),
            None if dayfirst is None else flag("dayfirst", dayfirst),
            None if year is None else whole_number("year", year, least=1000),
            _listed(text),
            dict(dates) if isinstance(dates, Mapping) else dict.fromkeys(_listed(dates)),
            [word.strip().casefold() for word in _listed(missing)],
            _limits({} if censored is None else censored),
            censored is not None,
        )


def _listed(given: Any) -> list[str]:
    if given is None:
        return []
    return [str(one) for one in ([given] if isinstance(given, str | int | float) else given)]


def _limits(given: Any) -> dict[str, str]:
    pattern = rf"[<>]=? ?{_NUMBER}"
    if not isinstance(given, Mapping) or not all(
        isinstance(limit, str) and re.fullmatch(pattern, limit) for limit in given.values()
    ):
        raise ValueError(
            "censored must give each word its side and its limit, as in "
            f"censored={{'BLQ': '<0.05'}}; got {given!r}."
        )
    return {str(word).strip().casefold(): limit for word, limit in given.items()}
