-- Whether its jobs run even where a result is cached.
ALTER TABLE job_groups ADD COLUMN rebuild BIGINT NOT NULL DEFAULT 0;

-- Takes over from `planned`, which in a new row holds a sentence that stops a worker of the first release.
ALTER TABLE jobs ADD COLUMN recipe TEXT NOT NULL DEFAULT '';
-- Whether it was built under the present rule for keys.
ALTER TABLE jobs ADD COLUMN is_proven BIGINT NOT NULL DEFAULT 0;
-- Its position when dependencies come first.
ALTER TABLE jobs ADD COLUMN step BIGINT NOT NULL DEFAULT 0;
CREATE INDEX jobs_by_package ON jobs (grp, cycle_number, package);
CREATE INDEX jobs_unbuilt ON jobs (grp, cycle_number, package) WHERE state <> 'built';

-- Takes over from `last_good`, which the first release gave to whichever job finished last.
CREATE TABLE good_builds (
    project TEXT NOT NULL,
    target TEXT NOT NULL,
    package TEXT NOT NULL,
    -- Empty where the first release built it. The row then only keeps older groups from counting.
    strong_key TEXT NOT NULL,
    grp BIGINT NOT NULL,
    -- When the group was submitted. It never falls, even if the clock does.
    submitted BIGINT NOT NULL,
    -- Whether `newest-TARGET` in the store leads there.
    announced BIGINT NOT NULL,
    PRIMARY KEY (project, target, package)
);
CREATE INDEX good_builds_by_announced ON good_builds (announced);
INSERT INTO good_builds (project, target, package, strong_key, grp, submitted, announced)
SELECT g.project, g.target, j.package, '', MAX(g.seq), MAX(g.created), 1
FROM jobs j JOIN job_groups g ON g.seq = j.grp WHERE j.state = 'built'
GROUP BY g.project, g.target, j.package;

-- The result of the latest `--rebuild`, by the key of the result that it stands in for.
CREATE TABLE rebuilds (
    input_key TEXT PRIMARY KEY,
    strong_key TEXT NOT NULL,
    grp BIGINT NOT NULL
);

-- The log of a job's latest attempt, until an artifact has it. `finish` is the offset after a piece.
CREATE TABLE log_pieces (
    grp BIGINT NOT NULL,
    ord BIGINT NOT NULL,
    finish BIGINT NOT NULL,
    hex TEXT NOT NULL,
    PRIMARY KEY (grp, ord, finish)
);
