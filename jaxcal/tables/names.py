"""What a column's name says of its cells."""

import re

_WORDS = {
    "date": {"date", "datum", "fecha"},
    "year": {
        "year",
        "yr",
        "yy",
        "yyyy",
        "jahr",
        "année",
        "annee",
        "año",
        "anno",
        "isoyear",
        "epiyear",
    },
    "month": {"month", "mon", "mo", "mm", "monat", "mois", "mes", "yearmonth", "yyyymm"},
    "week": {
        *("week", "wk", "epiweek", "isoweek", "yearweek", "yw", "weeknum", "semaine", "semana"),
        *("woche", "kw", "meldewoche", "kalenderwoche"),
    },
    "day": {"day", "dd", "tag", "jour", "día", "dia"},
    "day of the year": {"doy", "yday", "jday", "julian"},
    "time": {"time", "t", "clock", "zeit", "temps", "timestamp"},
    "span": {"elapsed", "duration"},
    "epidemiological": {"epi", "epiweek", "mmwr", "cdc"},
    "identifier": {"id", "sample", "batch", "lot", "code", "no", "number"},
    "filler": {"iso", "no", "nr", "number", "of", "the", "calendar", "report", "reporting"},
}
# "Cases to date" and "height above datum" are amounts.
_OF_AMOUNTS = {"to", "per", "above", "below"}


def is_named(name: str, *meanings: str) -> bool:
    """Whether a word of the name has one of these meanings."""
    words = _words(name)
    return not words & _OF_AMOUNTS and any(words & _WORDS[one] for one in meanings)


def is_only(name: str, meaning: str) -> bool:
    """Whether it names a week, say, and not something such as "week cases"."""
    known = (_WORDS[one] for one in (meaning, "year", "epidemiological", "filler"))
    return is_named(name, meaning) and not _words(name).difference(*known)


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
