"""Write the API reference from the docstrings: `python docs/reference.py`."""

import inspect
import re
import types
from pathlib import Path

import jaxcal as jc

PAGE = Path(__file__).with_name("reference.md")
PROTOCOLS = (jc.Method, jc.priors.Prior)
HEAD = """# API reference

Everything public is on this page, which `docs/reference.py` writes from the docstrings.
"""


def public():
    """Each public name and its object: what jaxcal exports, and those classes' own members."""
    for name in sorted(jc.__all__, key=str.lower):
        yield from _with_members(f"jc.{name}", getattr(jc, name))


def _with_members(name, value):
    yield name, value
    if isinstance(value, types.ModuleType):
        for member in value.__all__:
            yield from _with_members(f"{name}.{member}", getattr(value, member))
    elif isinstance(value, type):
        for member in dir(value):
            found = inspect.getattr_static(value, member)
            found = found if isinstance(found, property) else getattr(value, member)
            # What implements a protocol is described once, with that protocol.
            implements = any(member in vars(one) and value is not one for one in PROTOCOLS)
            is_member = isinstance(found, property | types.FunctionType)
            if is_member and not member.startswith("_") and not implements:
                yield f"{name}.{member}", found


def signature(name, value):
    """Without annotations; and without a constructor that only jaxcal calls."""
    if not callable(value) or value in (jc.Fit, jc.Emulator, jc.priors.Prior):
        return name
    parameters = inspect.signature(value.__init__ if isinstance(value, type) else value).parameters
    bare = [one.replace(annotation=one.empty) for key, one in parameters.items() if key != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _entry(name, value):
    text = inspect.cleandoc(value.__doc__ or "")
    text = re.sub(r"^(Args|Attributes|Returns):\n", r"\1:\n\n", text, flags=re.M)
    text = re.sub(r"^    (\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.M)
    text = re.sub(r"^ {4,}", "", text.replace("\n        ", " "), flags=re.M)
    call = f"```text\n{signature(name, value)}\n```" if signature(name, value) != name else ""
    parts = [f"{'#' * (1 + name.count('.'))} {name}", call, text]
    return "\n\n".join(filter(None, parts)) + "\n"


def page():
    return "\n".join([HEAD, *(_entry(*pair) for pair in public())])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
