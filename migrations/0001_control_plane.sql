-- One row. Updating it is the single point at which a slot changes owner.
CREATE TABLE cluster (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    -- JSON: the map as routers get it, passwords included.
    map TEXT NOT NULL,
    -- JSON: for each shard, the slots of which it may hold copies that the mover must delete.
    copies TEXT NOT NULL,
    -- JSON: the members that must become replicas, whatever they hold.
    deposed TEXT NOT NULL,
    -- JSON: the settings that routers do not need.
    settings TEXT NOT NULL
) STRICT;

CREATE TABLE migrations (
    id INTEGER PRIMARY KEY,
    finished INTEGER NOT NULL,
    -- JSON: what was asked for, and how far it has come.
    body TEXT NOT NULL
) STRICT;

CREATE INDEX unfinished_migrations ON migrations (id) WHERE NOT finished;

CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at_ms INTEGER NOT NULL,
    kind TEXT NOT NULL,
    text TEXT NOT NULL
) STRICT;

-- Scripts and function libraries, for shards that are added or restarted.
CREATE TABLE scripts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    sha TEXT NOT NULL UNIQUE,
    body BLOB NOT NULL
) STRICT;

CREATE TABLE libraries (
    name TEXT PRIMARY KEY,
    code BLOB NOT NULL
) STRICT;

CREATE TABLE counters (
    name TEXT PRIMARY KEY,
    value INTEGER NOT NULL
) STRICT;
