-- In place of a row of `genesis`: the size of the head in the receipt, and the two signatures.
CREATE TABLE genesis_signatures (
    agent       INTEGER PRIMARY KEY REFERENCES agents (id),
    log_size    INTEGER NOT NULL,
    of_receipt  BLOB NOT NULL,
    of_document BLOB NOT NULL
) STRICT;

-- A row if the database was already in use, by releases that know nothing of this version.
CREATE TABLE earlier_releases (
    before_version INTEGER NOT NULL
) STRICT;
INSERT INTO earlier_releases SELECT 4 FROM deployment;
