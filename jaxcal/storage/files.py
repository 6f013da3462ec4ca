"""Format 1: a netCDF-4 file.

Its attributes are `jaxcal_format`, `jaxcal_kind` and a checksum. The group `jaxcal` holds what
`codec` writes. Any other groups are for other programs to read.
"""

import hashlib
import io
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.storage import codec

_FORMAT, _GROUP = 1, "jaxcal"


def write(path: str | os.PathLike[str], kind: str, parts: dict[str, Any], tree: Any) -> None:
    """An earlier file at `path` is replaced only once the new one is whole on disk."""
    import xarray as xr  # slow to import

    path, encoder = Path(path).expanduser(), codec.Encoder()
    if path.is_dir() or not path.parent.is_dir():
        raise OSError(f"Cannot save to {str(path)!r}. Name a file, in a folder that exists.")
    blocks = {"tree": json.dumps(encoder(parts)).encode(), "arrays": bytes(encoder.bytes) + b"\0"}
    tree = xr.DataTree() if tree is None else tree
    tree[_GROUP] = xr.Dataset(
        {n: (f"{n}_byte", np.frombuffer(b, np.uint8)) for n, b in blocks.items()}
    )
    # Text of fixed length: HDF5 keeps other text in a heap, which can hang it if damaged.
    texts = {"jaxcal_kind": np.bytes_(kind), "sha256": np.bytes_(_checksum(blocks))}
    tree.attrs |= {"jaxcal_format": _FORMAT, **texts}
    # In memory first: HDF5 does not survive a write that fails, and takes the process with it.
    content = io.BytesIO()
    encoding = {f"/{_GROUP}": {name: {"zlib": True, "complevel": 1} for name in blocks}}
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    _replace(path, content.getvalue())


def _replace(path: Path, content: bytes) -> None:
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


def read(path: str | os.PathLike[str], simulator: Callable[..., Any]) -> tuple[str, dict[str, Any]]:
    """The file's kind and its parts."""
    import h5py

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the name and the folder.")
    try:
        with h5py.File(path, "r") as file:
            version = int(np.squeeze(file.attrs["jaxcal_format"]))
            if version <= _FORMAT:
                blocks = {name: file[_GROUP][name][()].tobytes() for name in ("tree", "arrays")}
                if _checksum(blocks) != np.asarray(file.attrs["sha256"], str):
                    raise ValueError("its checksum is wrong")
                parts = codec.decode(json.loads(blocks["tree"]), blocks["arrays"], simulator)
                return str(np.asarray(file.attrs["jaxcal_kind"], str)), parts
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{str(path)!r} is damaged, or was not saved by jaxcal. Use another copy, or save it "
            "again."
        ) from error
    raise ValueError(
        f"{str(path)!r} has format {version}, from a newer jaxcal. Upgrade jaxcal to open it."
    )


def _checksum(blocks: dict[str, bytes]) -> str:
    return hashlib.sha256(blocks["tree"] + blocks["arrays"]).hexdigest()
