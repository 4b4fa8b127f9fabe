-- In place of a row of `genesis`: the size of the head in the receipt, and the two signatures.
CREATE TABLE genesis_signatures (
    agent       INTEGER PRIMARY KEY REFERENCES agents (id),
    log_size    INTEGER NOT NULL,
    of_receipt  BLOB NOT NULL,
    of_document BLOB NOT NULL
) STRICT;

-- Each time that the database was migrated from an earlier version.
CREATE TABLE upgrades (
    at           INTEGER NOT NULL,
    from_version INTEGER NOT NULL
) STRICT;
