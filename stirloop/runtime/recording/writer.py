"""Writing a recording from a thread of its own, so that the disk never delays a loop."""

import contextlib
import json
import math
import os
import sqlite3
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from stirloop.base.errors import InputError
from stirloop.base.files import cannot_create, unused_path
from stirloop.base.logs import log
from stirloop.base.plain import plain
from stirloop.runtime.recording import stamps
from stirloop.runtime.recording.layout import (
    APPLICATION_ID,
    FORMAT_VERSION,
    SCHEMA,
    Layout,
    has_journal,
    journal_of,
)

_FLUSH_EVERY_S = 0.2
_STALLED_AFTER_S = 2.0
_CLOSE_WITHIN_S = 5.0
_BLOCK_BYTES = 1 << 20
_BACKLOG_BYTES = 64 << 20
_BACKLOG_EVENTS = 100_000

_SET_FACT = "INSERT OR REPLACE INTO run VALUES (?, ?)"

Statement = tuple[str, tuple[Any, ...]]


class Recorder:
    """While the disk fails, rows wait in memory up to a bound, and `trouble` says so.

    A flush hands them to the system, and so outlasts the process. With `durable`, a second thread
    then waits for the disk, so that they outlast a power cut too. If the file is removed or moved,
    all of it is written again under another name.
    """

    def __init__(self, path: Path, files: Mapping[str, bytes], durable: bool = True) -> None:
        self.path = path
        self.lost_rows = 0
        self.recent: dict[str, deque[bytes]] = {}
        """Each loop's last rows, packed, for a display that has asked through `keep_recent`."""
        self._rows: dict[str, deque[bytes]] = {}
        self._statements: deque[Statement] = deque()
        self._unwritten: list[Statement] = []
        self._states: dict[str, str] = {}
        self._queued_bytes = self._written_bytes = 0
        self._error = self._rescue_note = ""
        self._flushed_at = time.monotonic()
        self._durable, self._closing = durable, False
        self._wanted, self._unsynced = threading.Event(), threading.Event()
        self._awaited: deque[threading.Event] = deque()
        self._connection = _create(path, durable)
        self._absolute = path.absolute()
        self._identity = _identity(self._absolute)
        for name, content in files.items():
            self._statements.append(("INSERT INTO files VALUES (?, ?)", (name, content)))
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()
        self._syncing_since = math.inf
        if durable:
            threading.Thread(target=self._sync, name="recorder's disk", daemon=True).start()

    @property
    def is_failing(self) -> bool:
        since = min(self._flushed_at, self._syncing_since)
        stalled = self._thread.is_alive() and time.monotonic() - since > _STALLED_AFTER_S
        return bool(self._error) or stalled

    @property
    def trouble(self) -> str:
        if self._error:
            return f"the recording cannot be written: {self._error}"
        return "the recording's disk has stalled" if self.is_failing else self._rescue_note

    def add_loop(self, name: str, layout: Layout) -> Callable[[list[float]], None]:
        """Returns the function that records one of the loop's rows."""
        self._statements.append(("INSERT INTO loops VALUES (?, ?, NULL)", (name, _json(layout))))
        packer, rows = struct.Struct(f"<{len(layout.columns)}d"), deque[bytes]()
        self._rows = {**self._rows, name: rows}  # the thread may be walking the old table

        def record(row: list[float]) -> None:
            packed = packer.pack(*row)
            if self.recent:
                self.recent[name].append(packed)
            if self._queued_bytes - self._written_bytes > _BACKLOG_BYTES:
                self.lost_rows += 1
            else:
                self._queued_bytes += packer.size
                rows.append(packed)

        return record

    def keep_recent(self, rows: int) -> None:
        self.recent = {name: deque(maxlen=rows) for name in self._rows}

    def event(self, time_s: float, loop: str, kind: str, data: dict[str, Any]) -> None:
        if len(self._statements) < _BACKLOG_EVENTS:
            values = time_s, loop, kind, _json(data)
            self._statements.append(("INSERT INTO events VALUES (?, ?, ?, ?)", values))

    def describe(self, **facts: Any) -> None:
        self._statements.extend((_SET_FACT, (key, json.dumps(fact))) for key, fact in facts.items())

    def amend(self, **facts: Any) -> None:
        """Add facts after closing. On a disk that has failed they are left out."""
        if self.is_failing:
            return
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(self._absolute)) as connection,
            connection,
        ):
            connection.executemany(_SET_FACT, [(key, _json(fact)) for key, fact in facts.items()])

    def save_state(self, loop: str, state: Mapping[str, Any]) -> Mapping[str, Any]:
        """Only a loop's latest is kept. Returns it stamped; one that has a stamp keeps its age."""
        state = state if "saved_at" in state else {**stamps.stamp(), **state}
        self._states[loop] = json.dumps(state)
        return state

    def hurry(self) -> threading.Event:
        """Flush now. The event is set once all that came before has been written."""
        written = threading.Event()
        if len(self._awaited) < _BACKLOG_EVENTS:
            self._awaited.append(written)
        self._wanted.set()
        return written

    def close(self) -> str:
        """Write what is left, within a bounded time. Logs and returns what went wrong."""
        self._closing = True
        self._wanted.set()
        self._thread.join(_CLOSE_WITHIN_S)
        lost = f"{self.lost_rows} rows were not recorded" if self.lost_rows else ""
        if trouble := self.trouble or lost:
            log.error(trouble, recording=str(self.path))
        return trouble

    def _work(self) -> None:
        try:
            while not self._closing:
                self._wanted.wait(_FLUSH_EVERY_S)
                self._wanted.clear()
                self._flush()
            self._flush()
            # One file is easier to copy than three. A reader may prevent it, and that is no harm.
            with contextlib.suppress(sqlite3.Error):
                self._connection.execute("PRAGMA journal_mode = DELETE")
        finally:
            self._connection.close()
            self._unsynced.set()

    def _sync(self) -> None:
        """SQLite locks other files than the journal, so opening and closing that is harmless."""
        while self._unsynced.wait() and not self._closing:
            self._unsynced.clear()
            self._syncing_since = time.monotonic()
            with contextlib.suppress(OSError), journal_of(self._absolute).open("r+b") as journal:
                os.fsync(journal.fileno())
            self._syncing_since = math.inf

    def _flush(self) -> None:
        batch, awaited = self._unwritten, 0
        if not batch:  # while one keeps failing, the rest waits where it is bounded
            awaited = len(self._awaited)
            self._gather(batch)
        try:
            if _identity(self._absolute) != self._identity:
                self._rescue()
            if batch:
                self._write(batch)
                self._unsynced.set()
        except (sqlite3.Error, OSError, InputError) as error:
            self._error = str(error)
            return
        self._written_bytes += sum(len(v[2]) for sql, v in batch if "INTO blocks" in sql)
        batch.clear()
        for _ in range(awaited):
            self._awaited.popleft().set()
        recovered, self._error, self._flushed_at = bool(self._error), "", time.monotonic()
        if recovered:
            self._flush()

    def _rescue(self) -> None:
        """The open connection still has every row, but they would go with it."""
        stem = self.path.stem.removesuffix("-rescued")
        path = unused_path(self._absolute.with_stem(f"{stem}-rescued"))
        path.parent.mkdir(parents=True, exist_ok=True)
        connection = _create(path, self._durable)
        try:
            self._connection.backup(connection)
        except sqlite3.Error:
            connection.close()
            path.unlink(missing_ok=True)
            raise
        self._connection.close()
        self._rescue_note = (
            f"the recording {self.path} was removed or moved; all of it is in {path}"
        )
        self._connection, self._identity = connection, _identity(path)
        self.path = self._absolute = path

    def _gather(self, batch: list[Statement]) -> None:
        # Rows are counted first, so that none is written without the events that led to it.
        waiting = [(name, rows, len(rows)) for name, rows in self._rows.items()]
        batch.extend(self._statements.popleft() for _ in range(len(self._statements)))
        for name, rows, count in waiting:
            while count:
                taken = min(count, max(1, _BLOCK_BYTES // len(rows[0])))
                data = b"".join([rows.popleft() for _ in range(taken)])
                batch.append(
                    ("INSERT INTO blocks VALUES (?, ?, ?)", (name, zlib.crc32(data), data))
                )
                count -= taken
        while self._states:
            loop, state = self._states.popitem()
            batch.append(("UPDATE loops SET state = ? WHERE name = ?", (state, loop)))

    def _write(self, batch: list[Statement]) -> None:
        with self._connection:
            for sql, values in batch:
                self._connection.execute(sql, values)


def _create(path: Path, durable: bool) -> sqlite3.Connection:
    try:
        if not path.exists() and has_journal(path):  # SQLite would delete it
            message = "holds an earlier recording's last rows; move it with that one, or remove it"
            raise InputError(message, file=str(journal_of(path)))
        path.open("x").close()
    except OSError as error:
        raise cannot_create(path, error) from None
    connection = None
    try:
        connection = sqlite3.connect(path.absolute(), timeout=0.1, check_same_thread=False)
        connection.executescript(
            f"PRAGMA synchronous = {'NORMAL' if durable else 'OFF'}; PRAGMA journal_mode = WAL;"
            f"BEGIN; PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA} COMMIT;"
        )
    except sqlite3.Error as error:
        if connection:
            connection.close()
        path.unlink(missing_ok=True)
        raise InputError(f"cannot be written: {error}", file=str(path)) from None
    return connection


def _identity(path: Path) -> list[int | None]:
    """Of the file and its journal. It changes if either is removed, moved or replaced."""
    found: list[int | None] = []
    for part in (path, journal_of(path)):
        try:
            found.append(part.stat().st_ino)
        except FileNotFoundError:
            found.append(None)
    return found


def _json(value: Any) -> str:
    return json.dumps(plain(value))
