"""An SQLite index of run folders. The folders are the source of truth: each use reads again those that changed."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...scenarios.replay.quantities import EVENTS
from ..config.secret_words import Redactor
from ..errors import InputError
from ..runs.folder import RunFolder
from ..runs.redaction import Redaction, shown_names
from ..runs.result import read_result

_APPLICATION_ID = 0x566F4950
# Each entry leads to the next version of the schema, and a released one is never changed.
_MIGRATIONS = [
    (
        """CREATE TABLE runs (
            id INTEGER PRIMARY KEY, folder TEXT NOT NULL UNIQUE, stamp TEXT, started TEXT, label TEXT, verdict TEXT,
            scorer TEXT, speech TEXT)""",
        """CREATE TABLE figures (
            run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE, test TEXT, condition TEXT, path TEXT, device TEXT,
            codec TEXT, seed INTEGER, verdict TEXT, name TEXT, value REAL)""",
        "CREATE INDEX figures_by_name ON figures (name, run)",
        "CREATE INDEX figures_by_run ON figures (run)",
    )
]
_CASE = ("test", "condition", "path", "device", "codec")


class Archive:
    """An open index. It names run folders relative to its own folder, so that they can move together."""

    def __init__(self, path: Path, database: sqlite3.Connection) -> None:
        self._home = path.resolve().parent
        self._database = database

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, create: bool = False) -> Iterator["Archive"]:
        """Opens the index, brings it up to date, and commits all changes when the block ends without an error."""
        if not create and not path.is_file():
            raise InputError(f"There is no archive {path}. Make it with `voipbench history add`.")
        is_new = not os.path.lexists(path)
        try:
            with contextlib.closing(sqlite3.connect(path.resolve(), timeout=60, isolation_level=None)) as database:
                database.row_factory = sqlite3.Row
                database.execute("PRAGMA foreign_keys = ON")
                database.execute("PRAGMA secure_delete = ON")
                database.execute("BEGIN IMMEDIATE")
                _migrate(database, path)
                archive = cls(path, database)
                archive._refresh()
                archive._redact()
                yield archive
                database.execute("COMMIT")
        except sqlite3.Error as error:
            raise InputError(f"{path} cannot be used as an archive: {error}.") from error
        finally:
            with contextlib.suppress(OSError):
                if is_new and not path.stat().st_size:
                    path.unlink()

    def add(self, paths: Sequence[Path]) -> int:
        """Indexes run folders, or folders with runs up to two levels below them. Returns the number of runs."""
        count = 0
        for path in paths:
            found = [folder for folder in _run_folders(path) if os.path.lexists(folder / "result.json")]
            if not found:
                raise InputError(f"{path} holds no evaluated run.")
            for folder in found:
                self._index(os.path.relpath(folder.resolve(), self._home))
            count += len(found)
        return count

    def forget_missing(self) -> int:
        """Drops the runs whose results are gone from the disk, and returns their number."""
        gone = [(run["folder"],) for run in self.runs() if run["is_missing"]]
        self._database.executemany("DELETE FROM runs WHERE folder = ?", gone)
        return len(gone)

    def runs(self) -> list[dict[str, Any]]:
        """Each run's description, the oldest first."""
        rows = self._database.execute("SELECT folder, started, label, verdict, scorer FROM runs ORDER BY started, id")
        return [dict(row) | {"is_missing": not self._stamp(row["folder"])} for row in rows]

    def trend(self, name: str, filters: Mapping[str, str | None]) -> list[dict[str, Any]]:
        """A point for each run and case: the mean over its seeds, or None if one was invalid or not measured.

        `is_placed` says whether its profile was a trace that was placed on speech.
        """
        chosen = {key: filters[key] for key in _CASE if filters.get(key) is not None}
        query = f"""
            SELECT folder, started, label, scorer, speech, {", ".join(_CASE)},
                CASE WHEN COUNT(value) = COUNT(*) AND NOT MAX(figures.verdict = 'invalid') THEN AVG(value) END AS value,
                (run, {", ".join(_CASE)}) IN (SELECT run, {", ".join(_CASE)} FROM figures WHERE name = ?) AS is_placed
            FROM figures JOIN runs ON runs.id = run WHERE name = ? {"".join(f"AND {key} = ? " for key in chosen)}
            GROUP BY run, {", ".join(_CASE)} ORDER BY started, run, MIN(figures.rowid)"""
        rows = self._database.execute(query, [EVENTS, name, *chosen.values()])
        return [dict(row) | {"is_placed": bool(row["is_placed"])} for row in rows]

    def names(self) -> list[str]:
        """The names of the values that any run has."""
        return [row["name"] for row in self._database.execute("SELECT DISTINCT name FROM figures")]

    def _stamp(self, folder: str) -> str | None:
        """What changes when a run's `result.json` is written again. None if that file is gone."""
        try:
            status = (self._home / folder / "result.json").stat()
        except OSError:
            return None
        return f"{status.st_mtime_ns} {status.st_size}"

    def _refresh(self) -> None:
        """Reads again the runs whose results have changed."""
        for run in self._database.execute("SELECT folder, stamp FROM runs").fetchall():
            if self._stamp(run["folder"]) not in (None, run["stamp"]):
                self._index(run["folder"])

    def _redact(self) -> None:
        """Hides the secrets in devices' names. An early release indexed them, and those folders may be gone."""
        redactor = Redactor()
        devices = [row["device"] for row in self._database.execute("SELECT DISTINCT device FROM figures")]
        if all(redactor.spec(spec) == spec for device in devices for spec in device.split(" + ")):
            return
        for (run,) in self._database.execute("SELECT id FROM runs").fetchall():
            rows = self._database.execute("SELECT rowid, device FROM figures WHERE run = ? ORDER BY rowid", [run])
            ends = {row["rowid"]: row["device"].split(" + ") for row in rows}
            names = shown_names((spec for specs in ends.values() for spec in specs), redactor)
            renamed = ((" + ".join(map(names.__getitem__, specs)), row) for row, specs in ends.items())
            self._database.executemany("UPDATE figures SET device = ? WHERE rowid = ?", renamed)

    def _index(self, folder: str) -> None:
        """Reads one run's single values into the index. A run that was there before keeps its id."""
        path = self._home / folder
        stamp = self._stamp(folder)
        redaction = Redaction(RunFolder(path).read_manifest())
        manifest = redaction.manifest
        document = redaction.hidden_in(read_result(path))
        scorer = f"{document['scorer']} {document['scorer_version']}"
        about = manifest.started, manifest.settings.label, document["verdict"], scorer
        earlier = self._database.execute("DELETE FROM runs WHERE folder = ? RETURNING id", [folder]).fetchone()
        row = earlier["id"] if earlier else None, folder, stamp, *about, " ".join(manifest.speech.digests)
        run = self._database.execute("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row).lastrowid
        for result in document["results"]:
            case = [result.get(key, "") for key in _CASE]
            head = run, *case, result.get("seed", manifest.settings.seed), result["verdict"]
            figures = [(*head, name, value) for name, value in result["values"].items() if not isinstance(value, list)]
            self._database.executemany("INSERT INTO figures VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", figures)


def of_both_timings(points: Sequence[Mapping[str, Any]]) -> set[str]:
    """The conditions of a trend that some runs placed on speech, and others played as they are."""
    placed = {point["condition"] for point in points if point["is_placed"]}
    return placed & {point["condition"] for point in points if not point["is_placed"]}


def told_apart_by_timing(points: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The points, with the timing in the name of each condition that has both."""
    mixed = of_both_timings(points)
    named = [dict(point) for point in points]
    for point in named:
        if point["condition"] in mixed:
            point["condition"] += " (placed)" if point["is_placed"] else " (as-is)"
    return named


def _run_folders(path: Path) -> list[Path]:
    """The run folders at or up to two levels below a path.

    The user's links to run folders are followed, but no link that lies in a run folder.
    """
    found: list[Path] = []
    for depth in range(3):
        outer = set(found)
        for file in sorted(path.glob("*/" * depth + "run.json")):
            steps = [file.parent, *file.parent.parents][:depth]
            if not any(step.is_symlink() and outer.intersection(step.parents) for step in steps):
                found.append(file.parent)
    return found


def _migrate(database: sqlite3.Connection, path: Path) -> None:
    """Brings the schema up to date. Refuses a database of another program or of a newer release."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    (owner,) = database.execute("PRAGMA application_id").fetchone()
    if owner != _APPLICATION_ID and database.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise InputError(f"{path} is another program's database.")
    if version > len(_MIGRATIONS):
        raise InputError(f"{path} was made by a newer voipbench (schema {version}).")
    for number, statements in enumerate(_MIGRATIONS[version:], version + 1):
        for statement in (*statements, f"PRAGMA user_version = {number}", f"PRAGMA application_id = {_APPLICATION_ID}"):
            database.execute(statement)
