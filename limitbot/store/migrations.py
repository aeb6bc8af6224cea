"""Numbered migrations. A released one is never edited: add the next."""

from typing import Any

from mautrix.util.async_db import Scheme, UpgradeTable

migrations = UpgradeTable(database_name="limitbot")

_TABLES_V1 = """
CREATE TABLE limit_setting (
    user_id TEXT NOT NULL, type TEXT NOT NULL, value BIGINT NOT NULL,
    set_at BIGINT NOT NULL, told BOOLEAN NOT NULL,
    PRIMARY KEY (user_id, type));
CREATE TABLE exemption (pattern TEXT PRIMARY KEY);
CREATE TABLE warning (
    user_id TEXT NOT NULL, kind TEXT NOT NULL, txn_id TEXT NOT NULL,
    items TEXT NOT NULL, terms TEXT NOT NULL, notes TEXT NOT NULL, deadline BIGINT,
    PRIMARY KEY (user_id, kind));
CREATE TABLE removal (
    id TEXT PRIMARY KEY, user_id TEXT NOT NULL, action TEXT NOT NULL, facts TEXT NOT NULL,
    started_at BIGINT NOT NULL, done BOOLEAN NOT NULL);
CREATE INDEX removal_user ON removal (user_id);
CREATE TABLE audit (
    id {serial}, at BIGINT NOT NULL, actor TEXT NOT NULL, route TEXT NOT NULL,
    action TEXT NOT NULL, target TEXT NOT NULL, item TEXT NOT NULL, detail TEXT NOT NULL,
    event_id TEXT NOT NULL);
CREATE INDEX audit_target ON audit (target, id);
CREATE INDEX audit_event ON audit (event_id);
CREATE TABLE unposted (audit_id BIGINT PRIMARY KEY);
CREATE TABLE inbox (
    id {serial}, event_id TEXT NOT NULL UNIQUE, sent_at BIGINT NOT NULL,
    received_at BIGINT NOT NULL, event TEXT, reply TEXT);
CREATE INDEX inbox_sent ON inbox (sent_at);
CREATE INDEX inbox_open ON inbox (id) WHERE event IS NOT NULL;
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)
"""


async def _v1(connection: Any, scheme: Scheme) -> None:
    sqlite = scheme == Scheme.SQLITE
    serial = "INTEGER PRIMARY KEY AUTOINCREMENT" if sqlite else "BIGSERIAL PRIMARY KEY"
    for statement in _TABLES_V1.format(serial=serial).split(";"):
        await connection.execute(statement)
    if sqlite:
        for verb in ("UPDATE", "DELETE"):
            await connection.execute(
                f"CREATE TRIGGER audit_no_{verb.lower()} BEFORE {verb} ON audit "
                "BEGIN SELECT RAISE(ABORT, 'the audit trail is append-only'); END"
            )
    else:
        await connection.execute(
            "CREATE FUNCTION audit_refuse() RETURNS trigger LANGUAGE plpgsql AS "
            "'BEGIN RAISE EXCEPTION ''the audit trail is append-only''; END'"
        )
        await connection.execute(
            "CREATE TRIGGER audit_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit "
            "EXECUTE FUNCTION audit_refuse()"
        )


migrations.register(_v1, description="Initial schema")
