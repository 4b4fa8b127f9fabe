-- The same tables as ../4_genesis_signatures.sql, which explains them.

CREATE TABLE genesis_signatures (
    agent       BIGINT PRIMARY KEY REFERENCES agents (id),
    log_size    BIGINT NOT NULL,
    of_receipt  BYTEA NOT NULL,
    of_document BYTEA NOT NULL
);

CREATE TABLE earlier_releases (
    before_version BIGINT NOT NULL
);
INSERT INTO earlier_releases SELECT 4 FROM deployment;
