-- Migrations only add: tables, indexes, and columns with defaults. A released one is never edited.
-- Times are milliseconds since 1970. No column is NULL. $SERIAL is the dialect's generated key.

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE job_groups (
    seq $SERIAL,
    id TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL,
    project TEXT NOT NULL DEFAULT '',
    target TEXT NOT NULL DEFAULT '',
    critical_path BIGINT NOT NULL,
    max_attempts BIGINT NOT NULL,
    -- When the submitter of a triggered group counts as gone.
    lease_ends BIGINT NOT NULL,
    -- Its trees in the store: held, releasing or released.
    trees TEXT NOT NULL DEFAULT 'held',
    cause TEXT NOT NULL DEFAULT '',
    created BIGINT NOT NULL,
    updated BIGINT NOT NULL
);
CREATE INDEX job_groups_by_state ON job_groups (state, target, seq);
CREATE INDEX job_groups_by_trees ON job_groups (trees);

CREATE TABLE manifests (
    grp BIGINT PRIMARY KEY REFERENCES job_groups (seq),
    yaml TEXT NOT NULL
);

-- What a group reads and does not build: a `source` by its path, a `package` by its name.
CREATE TABLE inputs (
    grp BIGINT NOT NULL REFERENCES job_groups (seq),
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    json TEXT NOT NULL,
    PRIMARY KEY (grp, kind, name)
);

CREATE TABLE jobs (
    grp BIGINT NOT NULL REFERENCES job_groups (seq),
    ord BIGINT NOT NULL,
    id TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    package TEXT NOT NULL,
    -- Its entry in the manifest, as JSON.
    planned TEXT NOT NULL,
    -- The number of its package's cycle, or 0.
    cycle_number BIGINT NOT NULL,
    place BIGINT NOT NULL,
    -- Whether other jobs read what it builds.
    is_read BIGINT NOT NULL,
    -- How many of the jobs that it needs are not built.
    waiting BIGINT NOT NULL,
    state TEXT NOT NULL DEFAULT 'pending',
    attempts BIGINT NOT NULL DEFAULT 0,
    worker TEXT NOT NULL DEFAULT '',
    -- Tells the present attempt from earlier ones.
    token TEXT NOT NULL DEFAULT '',
    lease_ends BIGINT NOT NULL DEFAULT 0,
    started BIGINT NOT NULL DEFAULT 0,
    updated BIGINT NOT NULL,
    cause TEXT NOT NULL DEFAULT '',
    log_tail TEXT NOT NULL DEFAULT '',
    strong_key TEXT NOT NULL DEFAULT '',
    cached BIGINT NOT NULL DEFAULT 0,
    shape TEXT NOT NULL DEFAULT '',
    output TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (grp, ord)
);
CREATE INDEX jobs_queue ON jobs (state, grp, place);
CREATE UNIQUE INDEX jobs_by_name ON jobs (name, grp);

CREATE TABLE edges (
    grp BIGINT NOT NULL,
    needed BIGINT NOT NULL,
    waiter BIGINT NOT NULL,
    PRIMARY KEY (grp, needed, waiter)
);

CREATE TABLE last_good (
    project TEXT NOT NULL,
    target TEXT NOT NULL,
    package TEXT NOT NULL,
    strong_key TEXT NOT NULL,
    PRIMARY KEY (project, target, package)
);

-- Every transition. That of a group has the ord -1.
CREATE TABLE transitions (
    seq $SERIAL,
    grp BIGINT NOT NULL,
    ord BIGINT NOT NULL,
    old_state TEXT NOT NULL,
    new_state TEXT NOT NULL,
    happened BIGINT NOT NULL,
    worker TEXT NOT NULL,
    cause TEXT NOT NULL
);
CREATE INDEX transitions_by_group ON transitions (grp, seq);
