"""How the reader warns and refuses."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_FOLDER = str(Path(__file__).parent)


def warn(message: str) -> None:
    """Warn at the line that asked for the table, however deep in the reader the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def too_large(cause: str, max_bytes: int) -> ValueError:
    return ValueError(
        f"{cause} larger than the limit of {max_bytes / 1e6:g} MB. Raise the option max_bytes."
    )


def refuse_extent(rows: int, columns: int, max_bytes: int) -> None:
    """One stray cell can span a vast rectangle. Each cell counts as a number's eight bytes."""
    if 8 * rows * columns > max_bytes:
        cause = f"its cells span {rows:,} rows and {columns:,} columns, perhaps by a stray one"
        raise too_large(f"{cause}, which is", max_bytes)
