-- Times are milliseconds since the Unix epoch. An `id` orders a listing and is its page cursor.

-- One row, which ties the database to the keys beside it.
CREATE TABLE deployment (
    root_fingerprint TEXT NOT NULL
) STRICT;

CREATE TABLE agents (
    id            INTEGER PRIMARY KEY,
    agent_id      TEXT NOT NULL UNIQUE,
    name          TEXT NOT NULL,
    owner         TEXT NOT NULL,
    email         TEXT,
    scopes        TEXT NOT NULL,
    zone          TEXT,
    tier          INTEGER NOT NULL,
    provenance    TEXT NOT NULL,
    archetype     TEXT,
    status        TEXT NOT NULL,
    status_reason TEXT,
    created_at    INTEGER NOT NULL,
    updated_at    INTEGER NOT NULL,
    log_position  INTEGER NOT NULL,
    activation_id TEXT NOT NULL
) STRICT;
CREATE INDEX agents_by_name ON agents (name);
CREATE UNIQUE INDEX agents_live_name ON agents (name) WHERE status IN ('active', 'suspended');

-- Signed once its statement is under a head, in the transaction that registers the agent.
CREATE TABLE genesis (
    agent    INTEGER PRIMARY KEY REFERENCES agents (id),
    document TEXT NOT NULL
) STRICT;

CREATE TABLE gateways (
    id        INTEGER PRIMARY KEY,
    name      TEXT NOT NULL UNIQUE,
    hosts     TEXT NOT NULL,
    last_seen INTEGER
) STRICT;

-- Everything the intermediate has signed. With neither holder, it is the control plane's own.
CREATE TABLE certificates (
    id                INTEGER PRIMARY KEY,
    serial            TEXT NOT NULL UNIQUE,
    fingerprint       TEXT NOT NULL,
    key_hash          TEXT NOT NULL,
    log_position      INTEGER NOT NULL,
    agent_id          TEXT REFERENCES agents (agent_id),
    gateway           TEXT,
    scopes            TEXT,
    profile           TEXT,
    issued_at         INTEGER NOT NULL,
    not_after         INTEGER NOT NULL,
    revoked_at        INTEGER,
    revocation_reason TEXT,
    der               BLOB NOT NULL,
    -- Which intermediate signed it, counted from 0.
    issuer            INTEGER NOT NULL,
    -- The life that was asked for, in seconds, which a renewal keeps.
    ttl               INTEGER NOT NULL,
    -- For a renewal: the certificate that authenticated it, and the first of their line.
    renewed_from      TEXT REFERENCES certificates (serial),
    lineage           TEXT REFERENCES certificates (serial)
) STRICT;
CREATE INDEX certificates_by_agent ON certificates (agent_id) WHERE agent_id IS NOT NULL;
CREATE INDEX certificates_by_key ON certificates (key_hash, revocation_reason);
CREATE INDEX certificates_by_predecessor ON certificates (renewed_from) WHERE renewed_from IS NOT NULL;
CREATE INDEX certificates_by_lineage ON certificates (lineage, not_after) WHERE lineage IS NOT NULL;
CREATE INDEX certificates_by_gateway ON certificates (gateway) WHERE gateway IS NOT NULL;

CREATE INDEX certificates_revoked ON certificates (not_after) WHERE revoked_at IS NOT NULL;
CREATE INDEX certificates_expiring ON certificates (not_after) WHERE revoked_at IS NULL;

-- An agent's statements of status and revocation. Its Genesis and certificates have their own places.
CREATE TABLE agent_statements (
    agent_id TEXT NOT NULL REFERENCES agents (agent_id),
    position INTEGER NOT NULL,
    PRIMARY KEY (agent_id, position)
) STRICT;

-- An entity that registers ANS names. Each has an ACME account of its own, so that a challenge
-- which one has met can never be handed to another.
CREATE TABLE providers (
    id           INTEGER PRIMARY KEY,
    provider_id  TEXT NOT NULL UNIQUE,
    name         TEXT NOT NULL UNIQUE,
    acme_account TEXT
) STRICT;

CREATE TABLE api_keys (
    id          INTEGER PRIMARY KEY,
    key_id      TEXT NOT NULL UNIQUE,
    secret_hash TEXT NOT NULL UNIQUE,
    name        TEXT NOT NULL,
    role        TEXT NOT NULL,
    scopes      TEXT,
    zones       TEXT,
    provider_id TEXT REFERENCES providers (provider_id),
    dns_zones   TEXT NOT NULL,
    created_at  INTEGER NOT NULL,
    expires_at  INTEGER,
    revoked_at  INTEGER
) STRICT;
CREATE UNIQUE INDEX api_keys_live_name ON api_keys (name) WHERE revoked_at IS NULL;

CREATE TABLE tokens (
    secret_hash TEXT PRIMARY KEY,
    agent_id    TEXT REFERENCES agents (agent_id),
    gateway     TEXT REFERENCES gateways (name) ON DELETE CASCADE,
    terms       TEXT,
    created_by  TEXT NOT NULL REFERENCES api_keys (key_id),
    expires_at  INTEGER NOT NULL,
    spent_on    TEXT REFERENCES certificates (serial)
) STRICT;
CREATE INDEX tokens_by_expiry ON tokens (expires_at);

CREATE TABLE feed (
    sequence INTEGER PRIMARY KEY,
    history  TEXT NOT NULL,
    change   TEXT NOT NULL
) STRICT;

CREATE TABLE log_entries (
    tree        TEXT NOT NULL,
    position    INTEGER NOT NULL,
    hash_prefix INTEGER NOT NULL,
    entry       BLOB NOT NULL,
    PRIMARY KEY (tree, position)
) STRICT;
CREATE INDEX log_entries_by_hash ON log_entries (hash_prefix, tree);

CREATE TABLE log_tiles (
    tree   TEXT NOT NULL,
    level  INTEGER NOT NULL,
    tile   INTEGER NOT NULL,
    hashes BLOB NOT NULL,
    PRIMARY KEY (tree, level, tile)
) STRICT;

-- Every head ever signed.
CREATE TABLE log_heads (
    tree       TEXT NOT NULL,
    size       INTEGER NOT NULL,
    root       TEXT NOT NULL,
    signed     BLOB NOT NULL,
    checkpoint TEXT NOT NULL,
    signed_at  INTEGER NOT NULL,
    PRIMARY KEY (tree, size)
) STRICT;

-- Each witness's latest.
CREATE TABLE log_cosignatures (
    tree    TEXT NOT NULL,
    witness TEXT NOT NULL,
    size    INTEGER NOT NULL,
    line    TEXT NOT NULL,
    PRIMARY KEY (tree, witness)
) STRICT;

CREATE TABLE pseudonyms (
    owner     TEXT PRIMARY KEY,
    pseudonym TEXT NOT NULL UNIQUE
) STRICT;

CREATE TABLE pseudonym_lookups (
    id        INTEGER PRIMARY KEY,
    at        INTEGER NOT NULL,
    key_id    TEXT NOT NULL REFERENCES api_keys (key_id),
    pseudonym TEXT NOT NULL,
    reason    TEXT NOT NULL
) STRICT;

-- The RA's view. `record` has all of a registration; the other columns are for finding it.
CREATE TABLE ans_registrations (
    id           INTEGER PRIMARY KEY,
    ans_id       TEXT NOT NULL UNIQUE,
    provider_id  TEXT NOT NULL REFERENCES providers (provider_id),
    host         TEXT NOT NULL,
    version      TEXT NOT NULL,
    display_name TEXT NOT NULL,
    protocols    TEXT NOT NULL,
    state        TEXT NOT NULL,
    agent_id     TEXT UNIQUE REFERENCES agents (agent_id),
    due_at       INTEGER,
    record       TEXT NOT NULL
) STRICT;
CREATE INDEX ans_registrations_by_host ON ans_registrations (host);
CREATE INDEX ans_registrations_by_state ON ans_registrations (state, provider_id);
CREATE INDEX ans_registrations_due ON ans_registrations (due_at) WHERE due_at IS NOT NULL;

CREATE TABLE producer_keys (
    id         INTEGER PRIMARY KEY,
    key_id     TEXT NOT NULL UNIQUE,
    details    TEXT NOT NULL,
    revoked_at INTEGER
) STRICT;

-- The log's view: a row for each entry of the `ans` tree, with the agent's standing after it.
CREATE TABLE ans_events (
    position    INTEGER PRIMARY KEY,
    log_id      TEXT NOT NULL UNIQUE,
    event_hash  TEXT NOT NULL UNIQUE,
    ans_id      TEXT NOT NULL,
    is_basic    INTEGER NOT NULL,
    standing    TEXT NOT NULL,
    provider_id TEXT,
    key_id      TEXT NOT NULL REFERENCES producer_keys (key_id),
    sealed_at   INTEGER NOT NULL
) STRICT;
CREATE INDEX ans_events_by_agent ON ans_events (ans_id, position);
CREATE INDEX ans_events_by_provider ON ans_events (provider_id, position);
CREATE INDEX ans_events_by_time ON ans_events (sealed_at);

-- The DNS record on which an agent's Tier 1 rests.
CREATE TABLE anchors (
    id       INTEGER PRIMARY KEY,
    agent_id TEXT NOT NULL UNIQUE REFERENCES agents (agent_id),
    name     TEXT NOT NULL,
    record   TEXT NOT NULL,
    is_lost  INTEGER NOT NULL,
    due_at   INTEGER NOT NULL
) STRICT;
CREATE INDEX anchors_due ON anchors (due_at);

CREATE TABLE conduct (
    agent_id TEXT PRIMARY KEY REFERENCES agents (agent_id),
    counts   TEXT NOT NULL
) STRICT;

-- An agent's latest scores, at most one for each minute.
CREATE TABLE score_history (
    agent_id TEXT NOT NULL REFERENCES agents (agent_id),
    at       INTEGER NOT NULL,
    score    TEXT NOT NULL,
    PRIMARY KEY (agent_id, at)
) STRICT;

-- The last report that was counted from each gateway process.
CREATE TABLE reporters (
    gateway  TEXT NOT NULL,
    reporter INTEGER NOT NULL,
    sequence INTEGER NOT NULL,
    seen_at  INTEGER NOT NULL,
    PRIMARY KEY (gateway, reporter)
) STRICT;

CREATE TABLE monitors (
    key_hash   TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    public_key TEXT NOT NULL,
    removed_at INTEGER
) STRICT;
CREATE UNIQUE INDEX monitors_live_name ON monitors (name) WHERE removed_at IS NULL;

-- `reported_at` is the monitor's own date on its latest repeat of the finding.
CREATE TABLE findings (
    id          INTEGER PRIMARY KEY,
    ans_id      TEXT NOT NULL REFERENCES ans_registrations (ans_id),
    agent_id    TEXT NOT NULL REFERENCES agents (agent_id),
    check_name  TEXT NOT NULL,
    monitor     TEXT NOT NULL REFERENCES monitors (key_hash),
    state       TEXT NOT NULL,
    reported_at INTEGER NOT NULL,
    settled_at  INTEGER,
    signed      TEXT NOT NULL
) STRICT;
CREATE INDEX findings_by_registration ON findings (ans_id, check_name);
CREATE INDEX findings_by_agent ON findings (agent_id);

-- The registrations that the RA has to look at for itself.
CREATE TABLE integrity_cases (
    ans_id TEXT PRIMARY KEY REFERENCES ans_registrations (ans_id),
    due_at INTEGER NOT NULL
) STRICT;

-- What is still to be delivered to each webhook, which is known by its URL's hash.
CREATE TABLE notices (
    id         INTEGER PRIMARY KEY,
    webhook    TEXT NOT NULL,
    message_id TEXT NOT NULL,
    body       TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX notices_by_webhook ON notices (webhook, id);

-- A segment of a conversation record, by its place in the `records` tree.
CREATE TABLE records (
    position     INTEGER PRIMARY KEY,
    session_id   TEXT NOT NULL,
    segment      INTEGER NOT NULL,
    gateway      TEXT NOT NULL,
    agent_id     TEXT NOT NULL,
    origin       TEXT NOT NULL,
    signed_hash  TEXT NOT NULL,
    content_hash TEXT NOT NULL,
    started_at   INTEGER NOT NULL,
    ended_at     INTEGER NOT NULL,
    entries      INTEGER NOT NULL,
    ending       TEXT,
    received_at  INTEGER NOT NULL,
    erased_at    INTEGER,
    UNIQUE (session_id, segment)
) STRICT;
CREATE INDEX records_by_agent ON records (agent_id, position);
CREATE INDEX records_by_time ON records (ended_at);
CREATE INDEX records_kept ON records (received_at) WHERE erased_at IS NULL;

-- These two are what erasing removes.
CREATE TABLE record_contents (
    position INTEGER PRIMARY KEY REFERENCES records (position),
    signed   BLOB NOT NULL
) STRICT;

CREATE TABLE record_calls (
    position INTEGER NOT NULL REFERENCES records (position),
    name     TEXT NOT NULL,
    outcome  TEXT NOT NULL,
    PRIMARY KEY (position, name, outcome)
) STRICT;
CREATE INDEX record_calls_by_name ON record_calls (name, position);

-- A session's id, or an Agent-ID.
CREATE TABLE record_holds (
    subject TEXT PRIMARY KEY
) STRICT;

CREATE TABLE record_trail (
    id      INTEGER PRIMARY KEY,
    at      INTEGER NOT NULL,
    key_id  TEXT NOT NULL REFERENCES api_keys (key_id),
    action  TEXT NOT NULL,
    subject TEXT NOT NULL,
    reason  TEXT
) STRICT;

-- Each change of keys. `material` has the new private key, encrypted, or its place in a token.
CREATE TABLE rotations (
    number     INTEGER PRIMARY KEY,
    succession TEXT NOT NULL,
    material   TEXT NOT NULL
) STRICT;

-- At most one row: the key of an intermediate that is waiting for its certificate.
CREATE TABLE next_issuer (
    sealed_key TEXT NOT NULL
) STRICT;

CREATE TABLE audit_trail (
    id      INTEGER PRIMARY KEY,
    at      INTEGER NOT NULL,
    key_id  TEXT NOT NULL REFERENCES api_keys (key_id),
    address TEXT,
    action  TEXT NOT NULL,
    details TEXT NOT NULL
) STRICT;

-- A one-time link, or the session that it was exchanged for.
CREATE TABLE console_sessions (
    id          INTEGER PRIMARY KEY,
    secret_hash TEXT NOT NULL UNIQUE,
    key_id      TEXT NOT NULL REFERENCES api_keys (key_id),
    is_link     INTEGER NOT NULL,
    expires_at  INTEGER NOT NULL
) STRICT;

-- All gateways' decisions in the minute that starts `at`.
CREATE TABLE traffic (
    at      INTEGER PRIMARY KEY,
    allowed INTEGER NOT NULL,
    refused INTEGER NOT NULL
) STRICT;

CREATE TABLE refusals (
    id       INTEGER PRIMARY KEY,
    gateway  TEXT NOT NULL,
    agent_id TEXT,
    sample   TEXT NOT NULL
) STRICT;
