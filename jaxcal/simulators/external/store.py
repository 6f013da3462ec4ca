"""Finished simulations on disk.

Format 1 is a folder with one SQLite file, whose `user_version` is the format's number. Its table
`settings` holds JSON by name, and `simulations` holds NumPy `.npy` bytes by `Task.key`.
"""

import io
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.numerics.checks import listed

_FILE, _FORMAT = "simulations.sqlite", 1
_APPLICATION = int.from_bytes(b"jcal")


class Store:
    def __init__(self, folder: Path, connection: sqlite3.Connection) -> None:
        self._folder, self._connection = folder, connection

    def get(self, key: bytes) -> np.ndarray | None:
        row = self._execute("SELECT result FROM simulations WHERE key = ?", key).fetchone()
        try:
            return None if row is None else np.load(io.BytesIO(row[0]), allow_pickle=False)
        except (ValueError, EOFError):  # a damaged entry is simulated again
            return None

    def put(self, key: bytes, values: np.ndarray) -> None:
        """Each is its own transaction, so a crash leaves it whole or absent."""
        buffer = io.BytesIO()
        np.save(buffer, values, allow_pickle=False)
        self._execute("INSERT OR REPLACE INTO simulations VALUES (?, ?)", key, buffer.getvalue())

    def settings(self) -> dict[str, Any]:
        rows = self._execute("SELECT name, value FROM settings")
        return {name: json.loads(value) for name, value in rows}

    def rename(self, version: str) -> None:
        """Know the same simulator by another name from now on."""
        self._execute("UPDATE settings SET value = ? WHERE name = 'version'", json.dumps(version))

    def bind(self, settings: Mapping[str, Any]) -> None:
        """Record the settings, or refuse them if simulations were stored under others."""
        if self._execute("SELECT 1 FROM simulations LIMIT 1").fetchone() is None:
            self._execute("DELETE FROM settings")  # a first attempt that failed binds nothing
        stored = dict(self._execute("SELECT name, value FROM settings"))
        given = {name: json.dumps(value, sort_keys=True) for name, value in settings.items()}
        if changed := [name for name in given if stored.get(name, given[name]) != given[name]]:
            raise ValueError(self._refusal(changed, stored, given))
        for pair in given.items() - stored.items():
            self._execute("INSERT INTO settings VALUES (?, ?)", *pair)

    def _refusal(self, changed: list[str], stored: dict[str, str], given: dict[str, str]) -> str:
        start = f"The store {str(self._folder)!r} was made with other settings: "
        if "version" in changed:
            return start + (
                "the simulator's code, or a number that it reads, has changed. Give store= a new "
                f"folder; or, if its results are the same, pass version={stored['version']}."
            )
        changes = listed(f"{name} was {stored[name]}, not {given[name]}" for name in changed)
        return f"{start}{changes}. Restore them to resume, or give store= a new folder."

    def _prepare(self) -> None:
        # An exclusive lock needs no shared memory, which a cluster's network disk may lack.
        self._execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version = (
            self._execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        is_new = self._execute("SELECT 1 FROM sqlite_master").fetchone() is None
        if not is_new and application != _APPLICATION:
            raise sqlite3.DatabaseError("it holds another program's database")
        if version > _FORMAT:
            raise ValueError(
                f"The store {str(self._folder)!r} has format {version}, from a newer jaxcal. "
                "Upgrade jaxcal to use it."
            )
        self._execute("PRAGMA journal_mode = WAL")
        self._execute("PRAGMA synchronous = NORMAL")
        if is_new:
            self._connection.executescript(
                f"""BEGIN;
                PRAGMA application_id = {_APPLICATION};
                PRAGMA user_version = {_FORMAT};
                CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
                CREATE TABLE simulations (key BLOB PRIMARY KEY, result BLOB NOT NULL);
                COMMIT;"""
            )

    def _execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(statement, values)


@contextmanager
def opened(folder: Path) -> Iterator[Store]:
    """The store, locked against other runs."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"store must name a folder, but {str(folder)!r} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        # A compiled program may call back from any thread, though from one at a time.
        options: dict[str, Any] = {"isolation_level": None, "check_same_thread": False}
        with closing(sqlite3.connect(folder / _FILE, timeout=2, **options)) as connection:
            store = Store(folder, connection)
            store._prepare()
            yield store
    except sqlite3.DatabaseError as error:
        remedy = (
            "Another run is using it: wait for that to end, or give store= another folder."
            if "locked" in str(error)
            else "Unless the disk is full or read-only, it is damaged: give store= a new folder."
        )
        raise OSError(f"The store {str(folder)!r} cannot be used ({error}). {remedy}") from error
