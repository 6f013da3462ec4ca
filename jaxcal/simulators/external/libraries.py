"""Telling an installed library's files from the user's own."""

import functools
import sysconfig
from importlib import metadata
from pathlib import Path


def is_in_site_packages(file: str) -> bool:
    """Or in Python's own library."""
    return "site-packages" in file or file.startswith((sysconfig.get_path("stdlib"), "<frozen"))


@functools.lru_cache(maxsize=4096)
def is_installed(file: str) -> bool:
    """Whether an installer put it there, in whatever folder. An editable project is the user's."""
    path = Path(file)
    if is_in_site_packages(file) or "dist-packages" in path.parts:
        return True
    return any(
        path.relative_to(folder).parts[0] in _installed_in(folder) for folder in path.parents
    )


@functools.lru_cache(maxsize=256)
def _installed_in(folder: Path) -> frozenset[str]:
    """The files and folders there that an installer's records list, as after `pip --target`."""
    records = (one.read_text("RECORD") or "" for one in metadata.distributions(path=[str(folder)]))
    lines = (line for record in records for line in record.splitlines())
    return frozenset(line.partition(",")[0].partition("/")[0] for line in lines)
