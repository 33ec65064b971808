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

# Standing is rebuilt from the cycles and their deliveries. Where a revision was delivered and a
# later one left a place out, the market may have kept the earlier offer. Each site's settings get
# a history, and reasons to bid again are no longer stored.
_THIRD_FORMAT = """
CREATE TABLE standing (                 -- the offers that the market holds or may hold
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    site TEXT NOT NULL REFERENCES sites,
    stage TEXT NOT NULL,
    period_start INTEGER NOT NULL,      -- of the gate
    day TEXT NOT NULL,
    revision INTEGER NOT NULL,
    state TEXT NOT NULL,                -- accepted, possible or unknown
    bid TEXT NOT NULL
);
CREATE INDEX standing_by_gate ON standing (site, stage, period_start);
CREATE INDEX standing_by_day ON standing (site, day, stage, period_start);
WITH revisions AS (
    SELECT site, stage, period_start, revision, json_extract(record, '$.day') AS day,
        json_extract(record, '$.status') AS status, json_extract(record, '$.bids') AS bids
    FROM earlier_cycles
    UNION ALL
    SELECT site, stage, period_start, (
        SELECT count(*) + 1 FROM earlier_cycles e
        WHERE (e.site, e.stage, e.period_start) = (c.site, c.stage, c.period_start)
    ), day, status, bids FROM cycles c
), out AS (
    SELECT r.*, d.state, max(iif(coalesce(d.state, 'accepted') = 'accepted', revision, 0))
        OVER (PARTITION BY site, stage, period_start) AS last_accepted
    FROM revisions r LEFT JOIN deliveries d USING (site, stage, period_start, revision)
    WHERE status = 'written' AND coalesce(d.state, 'sent') IN ('written', 'sent', 'accepted')
)
INSERT INTO standing
SELECT NULL, site, stage, period_start, day, revision,
    iif(revision = last_accepted, 'accepted', 'possible'), value
FROM out, json_each(bids) WHERE revision >= last_accepted OR state NOT NULL
ORDER BY site, day, stage = 'real-time', period_start, revision, key;
CREATE TABLE setups (                   -- each site's settings, from when they were taken up
    site TEXT NOT NULL REFERENCES sites,
    since INTEGER NOT NULL,
    setup TEXT NOT NULL REFERENCES documents,
    day TEXT                            -- an earlier day that was ordered to be settled under them
);
CREATE INDEX setups_by_site ON setups (site);
INSERT INTO setups SELECT site, CAST(ran_at AS INTEGER), setup, NULL FROM (
    SELECT site, ran_at, setup, lag(setup) OVER (PARTITION BY site ORDER BY ran_at) AS before
    FROM cycles WHERE setup NOT NULL
) WHERE setup IS NOT before ORDER BY ran_at;
ALTER TABLE awards ADD COLUMN empty_results TEXT NOT NULL DEFAULT '{}';
UPDATE awards SET empty_results = empty_results_of_format_2(
    day, awards, (SELECT position FROM positions p WHERE p.site = awards.site),
    (SELECT json_group_array(stage) FROM cycles c
        WHERE (c.site, c.day) = (awards.site, awards.day) AND stage != 'real-time')
) WHERE files != '{}';
ALTER TABLE chores ADD COLUMN cause TEXT NOT NULL DEFAULT '';
INSERT OR IGNORE INTO chores SELECT site, 'settle', day, '' FROM cycles JOIN sites ON name = site
WHERE mode = 'live' AND stage != 'real-time'
    AND (site, day) NOT IN (SELECT site, day FROM settlements);
ALTER TABLE settlement_revisions ADD COLUMN cause TEXT NOT NULL DEFAULT '';
ALTER TABLE deliveries ADD COLUMN content TEXT;
ALTER TABLE deliveries ADD COLUMN not_before REAL NOT NULL DEFAULT 0;
ALTER TABLE sites ADD COLUMN reached_at REAL NOT NULL DEFAULT 0;
ALTER TABLE sites ADD COLUMN is_restored INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sites ADD COLUMN planned_on TEXT;
UPDATE sites SET reached_at = coalesce((SELECT max(ran_at) FROM cycles WHERE site = name), 0);
CREATE TRIGGER untally_unmet AFTER DELETE ON cycles
WHEN old.gate_at > (SELECT reached_at FROM sites WHERE name = old.site) BEGIN
    UPDATE tallies SET count = count - 1
    WHERE (site, stage, status) = (old.site, old.stage, old.status);
END;
DROP TABLE rebids;
"""

MIGRATIONS = [_FIRST_FORMAT, _SECOND_FORMAT, _THIRD_FORMAT]
