"""What a single cell looks like, before its column is known."""

import re
from functools import lru_cache

from jaxcal.tables import numbers, times

# In this order, so that `kind >= LIMIT` is a value and `kind > RULE` is more than a line's ruling.
EMPTY, RULE, MISSING, WORD, LIMIT, NUMBER, TIME = range(7)

MISSING_WORDS = {
    *("", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing", "<na>"),
    *("-", "--", "---", "–", "—", ".", "..", "...", ":", "?"),
    *("#n/a", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
}
# What laboratories write for a value beyond a limit, by the side on which it lies.
LIMIT_WORDS = {
    **dict.fromkeys(("blq", "bql", "bloq", "blod", "bdl", "lloq", "<lloq", "<loq", "<lod"), "<"),
    **dict.fromkeys(("alq", "aloq", "uloq", ">uloq", "ovrflw", "overflow", "tntc"), ">"),
}
_UNIT = re.compile(
    r"[(\[<].*[)\]>]|\d+[sdn]|[\w^.·*-]{0,6}(?:[/%°][\w^.·*-]{0,6}){1,2}"
    r"|(?i:sec(?:ond)?s?|min(?:ute)?s?|h(?:ou)?rs?|yr|mo|dy|mn"
    r"|days|weeks|months|years|deg(?:rees)? ?[cft]?"
    r"|celsius|kelvin|percent|pp[mb]|rpm|psi|r[fl]u|a\.?u\.?|(?:milli|kilo)?(?:met[er]{2}|gram)s)"
    r"|OD|h?h:mm(?::ss)?|mm:ss"
    r"|[hdK]|[kcmµμun]?(?:[mgLlMs]|mol)\^?[23²³]?|[kmMGhµμu]?(?:Pa|Hz|bar)|[kmMµμun][VAWJN]"
)


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """For a cell or its shape. No word that means "missing" has a digit but 0."""
    return cell.casefold() in MISSING_WORDS


def limit_side(cell: str) -> str | None:
    return LIMIT_WORDS.get(cell.casefold().replace(" ", ""))


@lru_cache(4096)
def kind(cell: str) -> int:
    """For a cell or its shape."""
    if not cell:
        return EMPTY
    if not cell.strip("-=" if len(cell) < 3 else "-=+:_ "):
        return RULE
    if is_missing(cell):
        return MISSING
    if not any(map(str.isdigit, cell)):  # INF is more often a column's name than a number
        return LIMIT if limit_side(cell) and cell.casefold() not in ("lloq", "uloq") else WORD
    if numbers.is_number(cell):
        return NUMBER
    return TIME if times.is_time(cell) else WORD
