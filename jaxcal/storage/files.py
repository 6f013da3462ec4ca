"""The netCDF-4 file around the records.

Its attributes are `jaxcal_format`, `jaxcal_kind` and a checksum. The group `jaxcal` holds the
records, as JSON, and the bytes of their arrays. Any other groups are for other programs to read.
"""

import hashlib
import io
import json
import os
import sys
import uuid
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from jaxcal.storage import format_1

_FORMAT, _GROUP = 2, "jaxcal"
_BLOCKS = {1: ("tree", "arrays"), 2: ("records", "arrays")}  # their names in each format
_WRITING = Lock()


def write(path: str | os.PathLike[str], record: dict[str, Any], arrays: bytes, groups: Any) -> None:
    """An earlier file at `path` is replaced only once the new one is whole on disk."""
    import xarray as xr  # slow to import

    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise OSError(f"Cannot save to {str(path)!r}. Name a file, in a folder that exists.")
    # The last byte keeps the block from being empty, which netCDF would take for unlimited.
    blocks = {"records": json.dumps(record, allow_nan=False).encode(), "arrays": arrays + b"\0"}
    tree = xr.DataTree() if groups is None else groups
    tree[_GROUP] = xr.Dataset(
        {n: (f"{n}_byte", np.frombuffer(b, np.uint8)) for n, b in blocks.items()}
    )
    # Text of fixed length: HDF5 keeps other text in a heap, which can hang it if damaged.
    texts = {"jaxcal_kind": record["record"], "sha256": _checksum(*blocks.values())}
    tree.attrs |= {"jaxcal_format": _FORMAT} | {n: np.bytes_(text) for n, text in texts.items()}
    # In memory first: HDF5 does not survive a write that fails, and takes the process with it.
    content = io.BytesIO()
    encoding = {f"/{_GROUP}": {name: {"zlib": True, "complevel": 1} for name in blocks}}
    with _WRITING, _without_a_cluster():
        tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    replace_file(path, content.getvalue())


def _without_a_cluster() -> AbstractContextManager:
    """With a Dask client open, xarray would ask the cluster to lock this memory, and fail."""
    dask = sys.modules.get("dask")
    return nullcontext() if dask is None else dask.config.set(scheduler="synchronous")


def replace_file(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        reason = f"Cannot save to {str(path)!r} ({error.strerror}). Any earlier file there is kept."
        raise OSError(error.errno, reason) from error
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Any, bytes]:
    """The file's record and the bytes of its arrays, in the terms of the present format."""
    import h5py

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the name and the folder.")
    try:
        with h5py.File(path, "r") as file:
            version = int(np.squeeze(file.attrs["jaxcal_format"]))
            if version <= _FORMAT:
                text, arrays = (file[_GROUP][name][()].tobytes() for name in _BLOCKS[version])
                if _checksum(text, arrays) != np.asarray(file.attrs["sha256"], str):
                    raise ValueError("its checksum is wrong")
                record = json.loads(text)
                return format_1.upgraded(record, arrays) if version == 1 else (record, arrays)
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path) from error
    raise ValueError(
        f"{str(path)!r} has format {version}, from a newer jaxcal. Upgrade jaxcal to open it."
    )


def damaged(path: str | os.PathLike[str], reason: str = "") -> ValueError:
    return ValueError(
        f"{str(path)!r} is damaged, or was not saved by jaxcal{reason and ': '}{reason}. Use "
        "another copy, or save it again."
    )


def _checksum(text: bytes, arrays: bytes) -> str:
    return hashlib.sha256(text + arrays).hexdigest()
