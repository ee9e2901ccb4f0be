"""A site's small, changing tables. They are in SQLite with WAL, so that commands can read and write beside a `watch`.

RHEL 9 has SQLite 3.34, so no statement may use RETURNING, DROP COLUMN, RIGHT JOIN, or the JSON and math functions.
"""

import contextlib
import errno
import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from typing import Any, Self

from nosgate.basics.errors import InputError
from nosgate.store.files import Document, replacing
from nosgate.store.privacy import make_private_folder
from nosgate.store.site import DATABASE_FILE, Site
from nosgate.store.versions import require_known_version

# To change the tables, add the statements that turn the last version into the new one. A new site runs them all too.
MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        # See nosgate/sites/account.py. `hour_us` is by the engine's clock, and `entry` is given, judged or a reason.
        """CREATE TABLE account (
            hour_us INTEGER NOT NULL, entry TEXT NOT NULL, is_provisional BOOLEAN NOT NULL,
            records INTEGER NOT NULL, first_us INTEGER NOT NULL, last_us INTEGER NOT NULL,
            PRIMARY KEY (hour_us, entry, is_provisional)
        )""",
        """CREATE TABLE leases (
            device TEXT NOT NULL, address TEXT NOT NULL, from_us INTEGER NOT NULL, until_us INTEGER NOT NULL,
            PRIMARY KEY (address, from_us)
        )""",
        # Version 1 knew each device's latest address alone. Of two that had the same, each gets it after the other left.
        """INSERT INTO leases SELECT * FROM (
            SELECT device, device_ip, max(first_us, lag(last_us + 1, 1, first_us) OVER turns) AS from_us, last_us + 1 AS until_us
            FROM devices WHERE device_ip IS NOT NULL WINDOW turns AS (PARTITION BY device_ip ORDER BY last_us)
        ) WHERE from_us < until_us""",
        # What the traffic shows, what `alerts.profiles` says, and what `nosgate profile` was told.
        "ALTER TABLE devices ADD COLUMN found_profile TEXT",
        "ALTER TABLE devices ADD COLUMN settings_profile TEXT",
        "ALTER TABLE devices ADD COLUMN given_profile TEXT",
        "ALTER TABLE devices ADD COLUMN profile TEXT AS (coalesce(given_profile, settings_profile, found_profile))",
        "ALTER TABLE devices ADD COLUMN is_profile_given BOOLEAN AS (coalesce(given_profile, settings_profile) NOTNULL)",
        # See nosgate/sites/reaches.py. The fact `reaches_us` says up to when it has looked.
        "CREATE TABLE reaches (device TEXT, habit TEXT, PRIMARY KEY (device, habit))",
        "ALTER TABLE receivers ADD COLUMN told_notice_id INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE leads ADD COLUMN is_suspect BOOLEAN NOT NULL DEFAULT 0",
        "ALTER TABLE leads ADD COLUMN party TEXT NOT NULL DEFAULT ''",
        "CREATE TABLE told_suspects (receiver TEXT, device TEXT, party TEXT, PRIMARY KEY (receiver, device, party))",
        "CREATE TABLE told_alerts (receiver TEXT, alert_id INTEGER, PRIMARY KEY (receiver, alert_id))",
        "ALTER TABLE leads ADD COLUMN case_id INTEGER",
        "ALTER TABLE alerts ADD COLUMN case_id INTEGER",
        "CREATE INDEX alerts_by_case ON alerts (case_id)",
        # A case of the earlier alerts ends with a calm day, and has the id of its first.
        """UPDATE alerts SET case_id = cased.case_id FROM (
            SELECT alert_id, min(alert_id) OVER (PARTITION BY owner, is_muted, turn) AS case_id FROM (
                SELECT *, total(began_us > calm_us) OVER (PARTITION BY owner, is_muted ORDER BY began_us) AS turn FROM (
                    SELECT alert_id, began_us, is_muted, coalesce(device, device_ip) AS owner, 86400000000 + max(last_us) OVER (
                        PARTITION BY coalesce(device, device_ip), is_muted ORDER BY began_us
                        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
                    ) AS calm_us FROM alerts
                )
            )
        ) AS cased WHERE cased.alert_id = alerts.alert_id""",
        # See `Extent` and `Prelude` in nosgate/model/stories.py. Only a suspect's extent has a case, which outlasts its lead.
        """CREATE TABLE extents (
            topic TEXT PRIMARY KEY, case_id INTEGER, began_us INTEGER NOT NULL, last_us INTEGER NOT NULL,
            slack_us INTEGER NOT NULL, looked_from_us INTEGER NOT NULL, is_channel BOOLEAN NOT NULL
        )""",
        """CREATE TABLE preludes (
            case_id INTEGER NOT NULL, began_us INTEGER NOT NULL, last_us INTEGER NOT NULL, reason TEXT NOT NULL
        )""",
    ),
)
_WAIT_S = 30  # for another writer, whose transactions take milliseconds
_ERRORS = {sqlite3.SQLITE_FULL: errno.ENOSPC, sqlite3.SQLITE_READONLY: errno.EACCES}

# A column that is declared as one of these comes back as the Python value that was put in.
sqlite3.register_converter("JSON_TEXT", json.loads)
sqlite3.register_converter("BOOLEAN", lambda stored: stored != b"0")


class SiteDatabase:
    """For one thread. A full or failing disk raises OSError, and a damaged file InputError."""

    def __init__(self, site: Site, survives_full_disk: bool = False) -> None:
        """With `survives_full_disk`, it opens on a full disk too, and can then only be read."""
        self.site, self._path = site, site.folder / DATABASE_FILE
        self._keys: dict[str, str] = {}
        try:
            self._open("mode=rw")
        except OSError:
            # WAL needs room for its index. With no journal to replay, the file can be read without one.
            journal = self._path.with_name(f"{DATABASE_FILE}-wal")
            if not survives_full_disk or (journal.exists() and journal.stat().st_size):
                raise
            self._open("immutable=1")

    @classmethod
    def created(cls, site: Site) -> Self:
        """Made first if it does not exist. The caller holds the site's `writer` lock."""
        if not site.exists:
            make_private_folder(site.folder)
            with replacing(site.folder / DATABASE_FILE) as draft, contextlib.closing(sqlite3.connect(draft)) as new:
                new.executescript(files("nosgate.sql").joinpath("create_site.sql").read_text(encoding="utf-8"))
        return cls(site)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self._connection.close()

    def run(self, statement: str, *parameters: Any) -> sqlite3.Cursor:
        with self._explained():
            return self._connection.execute(statement, [_stored(value) for value in parameters])

    def rows(self, query: str, *parameters: Any) -> list[Document]:
        with self._explained():
            return [dict(row) for row in self.run(query, *parameters)]

    def row(self, query: str, *parameters: Any) -> Document | None:
        return next(iter(self.rows(query, *parameters)), None)

    def values(self, query: str, *parameters: Any) -> list[Any]:
        """Those of the first column."""
        return [next(iter(row.values())) for row in self.rows(query, *parameters)]

    def put(self, table: str, row: Mapping[str, Any], **on_conflict: str) -> int:
        """Insert a row and return its id, or update the one with its key. `on_conflict` gives a column's new value in SQL."""
        updates = ", ".join(f"{name} = {on_conflict.get(name, f'excluded.{name}')}" for name in row)
        insert = f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        return (
            self.run(f"{insert} ON CONFLICT {self._key(table)} DO UPDATE SET {updates}", *row.values()).lastrowid or 0
        )

    def fact(self, name: str, default: Any = None) -> Any:
        return next(iter(self.values("SELECT value FROM facts WHERE name = ?", name)), default)

    def set_facts(self, **facts: Any) -> None:
        for name, value in facts.items():
            self.put("facts", {"name": name, "value": json.dumps(value)})

    @contextlib.contextmanager
    def transaction(self, is_durable: bool = True) -> Iterator[None]:
        """All of it or none. One that is not durable spares the disk, and may be lost with the power."""
        self.run(f"PRAGMA synchronous = {'FULL' if is_durable else 'NORMAL'}")
        with self._between("BEGIN IMMEDIATE"):
            yield

    def snapshot(self) -> contextlib.AbstractContextManager[None]:
        """Reads inside it all see the same moment."""
        return self._between("BEGIN")

    @contextlib.contextmanager
    def _between(self, begin: str) -> Iterator[None]:
        self.run(begin)
        try:
            yield
            self.run("COMMIT")
        finally:
            if self._connection.in_transaction:
                self.run("ROLLBACK")

    def _key(self, table: str) -> str:
        """What makes two rows the same, in brackets: the table's CREATE UNIQUE INDEX, or else its primary key."""
        if table not in self._keys:
            unique = self.values(
                "SELECT sql FROM sqlite_master WHERE tbl_name = ? AND sql LIKE 'CREATE UNIQUE %'", table
            )
            primary = self.values("SELECT name FROM pragma_table_info(?) WHERE pk", table) or ["rowid"]
            self._keys[table] = "(" + unique[0].partition("(")[2] if unique else f"({', '.join(primary)})"
        return self._keys[table]

    def _open(self, options: str) -> None:
        with self._explained():
            self._connection = sqlite3.connect(
                f"{self._path.as_uri()}?{options}",
                timeout=_WAIT_S,
                detect_types=sqlite3.PARSE_DECLTYPES,
                isolation_level=None,
                uri=True,
            )
        self._connection.row_factory = sqlite3.Row
        try:
            self._migrate()
        except BaseException:
            self._connection.close()
            raise

    def _migrate(self) -> None:
        [version], newest = self.values("PRAGMA user_version"), 1 + len(MIGRATIONS)
        require_known_version(version, newest, self._path)
        if version < 1:
            raise self._damaged("it holds no site")
        if version < newest:
            with self.transaction():
                [version] = self.values("PRAGMA user_version")  # another process may have been first
                for statement in (statement for step in MIGRATIONS[version - 1 :] for statement in step):
                    self.run(statement)
                self.run(f"PRAGMA user_version = {newest}")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise self._damaged(str(error)) from None
            if isinstance(error, sqlite3.OperationalError) and code != sqlite3.SQLITE_ERROR:
                raise OSError(_ERRORS.get(code, errno.EIO), str(error), str(self._path)) from None
            raise

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self._path} is damaged ({cause}). Restore the folder {self.site.folder} from a backup, or move it away "
            "to begin the site afresh."
        )


def sql_list(values: Iterable[int | str]) -> str:
    """The right side of an IN. As parameters, there could be only 32,766 values."""
    literals = ("'" + each.replace("'", "''") + "'" if isinstance(each, str) else f"{each:d}" for each in values)
    return f"({', '.join(literals)})"


def _stored(value: Any) -> Any:
    """SQLite refuses a number over 64 bits and text that is no UTF-8. Either may be typed, and should match nothing."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, int) and value.bit_length() > 63:
        return str(value)
    return json.dumps(value) if isinstance(value, dict | list | tuple) else value
