"""The database's format, as the steps that build it.

A database's version is the number of steps it has had. A released step is never edited: a change
of format, the JSON inside columns included, is a new step at the end. Instants are UTC seconds,
and days are local market days.
"""

APPLICATION_ID = int.from_bytes(b"Vbid")

_FIRST_FORMAT = """
CREATE TABLE daemon (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    beat_at REAL NOT NULL
);
CREATE TABLE sites (
    name TEXT PRIMARY KEY,
    path TEXT NOT NULL,
    mode TEXT NOT NULL,                 -- paper, live or replay
    timezone TEXT NOT NULL,
    currency TEXT NOT NULL,
    opened_at INTEGER NOT NULL,         -- earlier gates were never the daemon's to meet
    first_day TEXT NOT NULL,
    last_day TEXT,                      -- of a replay
    active INTEGER NOT NULL DEFAULT 1,  -- named when the daemon last started
    paused INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE positions (
    site TEXT PRIMARY KEY REFERENCES sites,
    position TEXT NOT NULL
);
CREATE TABLE bookmarks (                -- where a longer replay takes over
    site TEXT PRIMARY KEY REFERENCES sites,
    at INTEGER NOT NULL,
    position TEXT NOT NULL
);
CREATE TABLE next_gates (
    site TEXT NOT NULL REFERENCES sites,
    stage TEXT NOT NULL,
    at INTEGER,
    PRIMARY KEY (site, stage)
);
CREATE TABLE documents (                -- what many cycles share: set-ups and forecasts
    sha256 TEXT PRIMARY KEY,
    body TEXT NOT NULL
);
CREATE TABLE input_files (
    feed TEXT NOT NULL,
    path TEXT NOT NULL,
    sha256 TEXT NOT NULL,
    added_in INTEGER NOT NULL,          -- versions of the feed
    dropped_in INTEGER
);
CREATE INDEX current_input_files ON input_files (feed, dropped_in);
CREATE INDEX newest_input_files ON input_files (feed, added_in);
CREATE TABLE cycles (
    site TEXT NOT NULL REFERENCES sites,
    stage TEXT NOT NULL,
    period_start INTEGER NOT NULL,
    period_end INTEGER NOT NULL,
    day TEXT NOT NULL,
    gate_at INTEGER NOT NULL,
    status TEXT NOT NULL,               -- staged, written, missed, paused or failed
    ran_at REAL NOT NULL,
    took_s REAL,
    strategy TEXT,                      -- the one whose bids these are
    cause TEXT,                         -- why it was a fallback, or why there are no bids
    setup TEXT REFERENCES documents,
    feed TEXT,
    feed_version INTEGER,
    known TEXT,
    forecasts TEXT,
    solves TEXT,
    notes TEXT,
    bids TEXT,
    memory_change TEXT,
    folder TEXT,
    files TEXT,
    PRIMARY KEY (site, stage, period_start)
);
CREATE INDEX cycles_by_day ON cycles (site, day);
CREATE INDEX staged_cycles ON cycles (site, gate_at) WHERE status = 'staged';
CREATE TABLE tallies (                  -- so that status never scans the cycles
    site TEXT NOT NULL,
    stage TEXT NOT NULL,
    status TEXT NOT NULL,
    is_fallback INTEGER NOT NULL,
    count INTEGER NOT NULL,
    PRIMARY KEY (site, stage, status, is_fallback)
);
CREATE TRIGGER tally_new AFTER INSERT ON cycles BEGIN
    INSERT INTO tallies
    VALUES (new.site, new.stage, new.status, new.status = 'written' AND new.cause NOT NULL, 1)
    ON CONFLICT DO UPDATE SET count = count + 1;
END;
CREATE TRIGGER tally_changed AFTER UPDATE OF status ON cycles BEGIN
    UPDATE tallies SET count = count - 1
    WHERE (site, stage, status, is_fallback)
        = (old.site, old.stage, old.status, old.status = 'written' AND old.cause NOT NULL);
    INSERT INTO tallies
    VALUES (new.site, new.stage, new.status, new.status = 'written' AND new.cause NOT NULL, 1)
    ON CONFLICT DO UPDATE SET count = count + 1;
END;
CREATE TABLE awards (
    site TEXT NOT NULL REFERENCES sites,
    day TEXT NOT NULL,
    awards TEXT NOT NULL,
    files TEXT NOT NULL,                -- their hashes by name; none when cleared on paper
    PRIMARY KEY (site, day)
);
CREATE TABLE soc_readings (
    site TEXT NOT NULL REFERENCES sites,
    resource TEXT NOT NULL,
    at INTEGER NOT NULL,
    soc_mwh REAL NOT NULL,
    PRIMARY KEY (site, resource, at)
) WITHOUT ROWID;
CREATE TABLE ledger (
    site TEXT NOT NULL REFERENCES sites,
    interval_start INTEGER NOT NULL,
    resource TEXT NOT NULL,
    row TEXT NOT NULL,
    PRIMARY KEY (site, interval_start, resource)
);
CREATE TABLE settlements (
    site TEXT NOT NULL REFERENCES sites,
    day TEXT NOT NULL,
    profit REAL NOT NULL,
    totals TEXT NOT NULL,
    PRIMARY KEY (site, day)
);
CREATE TABLE chores (                   -- plans and settlements that are owed
    site TEXT NOT NULL REFERENCES sites,
    kind TEXT NOT NULL,
    day TEXT NOT NULL,
    PRIMARY KEY (site, kind, day)
);
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY,
    site TEXT NOT NULL,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    text TEXT NOT NULL,
    raised_at INTEGER NOT NULL,
    cleared_at INTEGER
);
CREATE INDEX open_alerts ON alerts (site) WHERE cleared_at IS NULL;
"""

# Awards become entries that name their auction, and so do open bids. Ledger rows gain cash flows.
# A cycle can also be held for approval, or withheld. The new tables start empty.
_SECOND_FORMAT = """
UPDATE awards SET awards = awards_of_format_1(awards);
UPDATE positions SET position = position_of_format_1(position);
UPDATE bookmarks SET position = position_of_format_1(position);
UPDATE ledger SET row = ledger_row_of_format_1(row);
CREATE TABLE earlier_cycles (           -- revisions that a later bid for their gate has replaced
    site TEXT NOT NULL REFERENCES sites,
    stage TEXT NOT NULL,
    period_start INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    record TEXT NOT NULL,               -- the row of cycles
    PRIMARY KEY (site, stage, period_start, revision)
);
CREATE INDEX held_cycles ON cycles (site, gate_at) WHERE status = 'held';
CREATE INDEX alerts_by_site ON alerts (site, id);
CREATE TABLE rebids (                   -- reasons to bid again at the gates that are still open
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    site TEXT NOT NULL REFERENCES sites,
    stage TEXT NOT NULL,
    why TEXT NOT NULL,
    is_asked INTEGER NOT NULL           -- by a trader, and not by an outage
);
CREATE TABLE deliveries (               -- the queue of bids and alerts
    id INTEGER PRIMARY KEY,
    site TEXT NOT NULL,
    channel TEXT NOT NULL,              -- bids, or the name of an alert channel
    key TEXT,
    stage TEXT,
    period_start INTEGER,
    revision INTEGER,
    gate_at INTEGER,
    queued_at INTEGER NOT NULL,
    payload TEXT,                       -- dropped when it is no longer needed
    state TEXT NOT NULL,
    is_open INTEGER NOT NULL,           -- still to be tried
    attempts INTEGER NOT NULL DEFAULT 0,
    detail TEXT NOT NULL DEFAULT '',
    UNIQUE (site, stage, period_start, revision)
);
CREATE INDEX open_deliveries ON deliveries (site, channel) WHERE is_open;
CREATE TABLE delivery_tallies (
    site TEXT NOT NULL,
    state TEXT NOT NULL,
    count INTEGER NOT NULL,
    PRIMARY KEY (site, state)
);
CREATE TRIGGER tally_delivery AFTER UPDATE OF is_open ON deliveries
WHEN old.is_open AND NOT new.is_open AND new.channel = 'bids' BEGIN
    INSERT INTO delivery_tallies VALUES (new.site, new.state, 1)
    ON CONFLICT DO UPDATE SET count = count + 1;
END;
CREATE TABLE orders (                   -- what people have told the daemon to do
    id INTEGER PRIMARY KEY,
    site TEXT NOT NULL REFERENCES sites,
    kind TEXT NOT NULL,
    body TEXT NOT NULL,
    who TEXT NOT NULL,
    why TEXT NOT NULL,
    at INTEGER NOT NULL,
    state TEXT NOT NULL,                -- pending, done or refused
    outcome TEXT NOT NULL DEFAULT ''
);
CREATE INDEX pending_orders ON orders (site) WHERE state = 'pending';
CREATE TABLE overrides (
    id INTEGER PRIMARY KEY REFERENCES orders,
    site TEXT NOT NULL REFERENCES sites,
    stage TEXT NOT NULL,
    period_end INTEGER NOT NULL,
    bid TEXT NOT NULL
);
CREATE TABLE outages (                  -- those declared to the daemon, and not in the site file
    site TEXT NOT NULL REFERENCES sites,
    id TEXT NOT NULL,
    notice TEXT NOT NULL,
    PRIMARY KEY (site, id)
);
CREATE TABLE doubtful_readings (
    site TEXT NOT NULL REFERENCES sites,
    resource TEXT NOT NULL,
    noted_at INTEGER NOT NULL,
    why TEXT NOT NULL,
    PRIMARY KEY (site, noted_at, resource, why)
) WITHOUT ROWID;
CREATE TABLE corrections (
    site TEXT NOT NULL REFERENCES sites,
    series TEXT NOT NULL,
    interval_start INTEGER NOT NULL,
    old REAL NOT NULL,
    new REAL NOT NULL,
    noted_at INTEGER NOT NULL
);
CREATE INDEX corrections_by_time ON corrections (site, interval_start);
CREATE TABLE settlement_revisions (
    site TEXT NOT NULL REFERENCES sites,
    day TEXT NOT NULL,
    revision INTEGER NOT NULL,
    settled_at INTEGER NOT NULL,
    profit REAL NOT NULL,
    inputs TEXT NOT NULL,               -- a digest of each series that it was settled on
    PRIMARY KEY (site, day, revision)
);
CREATE TABLE figures (                  -- charge, position and age of data, for status
    site TEXT PRIMARY KEY REFERENCES sites,
    figures TEXT NOT NULL
);
CREATE TABLE backups (                  -- has a row only in a copy that `voltbid backup` made
    made_at INTEGER NOT NULL
);
"""

MIGRATIONS = [_FIRST_FORMAT, _SECOND_FORMAT]
