"""Whether Redis takes checkpoints, and would keep them."""

from collections.abc import Iterator, Mapping
from typing import Any

import redis

from sensieve.diagnostics.check.finding import Finding
from sensieve.store.connection import Connection

NEARLY_FULL = 0.8  # as a share of maxmemory


def check(connection: Connection) -> Iterator[Finding]:
    """Yield findings on the connection, on writing, on persistence and on memory. Raise if Redis refuses to write."""
    with_tls = " with TLS" if connection.tls else ""
    yield Finding("ok", "Redis", f"connected to {connection.address}{with_tls}")

    key = f"{connection.prefix}:{{check}}"
    with connection.use(key) as client:
        _try_writing(client, key)
        yield Finding("ok", "Redis", "takes writes and transactions")
        try:
            info = client.info()
        except redis.ResponseError:
            text = "this user may not run INFO, so persistence and eviction are not known"
            fix = "allow +info, or see to appendonly and maxmemory-policy yourself"
            yield Finding("warning", "Redis", text, fix)
            return
        snapshot_rules = _snapshot_rules(client)

    if connection.nodes:
        text = f"is a cluster of {len(connection.nodes)} primaries; what follows is of one of them"
        yield Finding("ok", "Redis", text)
    elif info.get("cluster_enabled"):
        yield Finding("error", "Redis", "is a node of a cluster whose slots are not known", fix="allow +cluster|slots")
    yield _check_persistence(info, snapshot_rules)
    yield from _check_memory(info)


def _try_writing(client: Any, key: str) -> None:
    """Run the commands that a checkpoint needs, in a transaction that leaves nothing behind."""
    renamed = f"{key}:2"

    def write(transaction: Any) -> None:
        transaction.time()
        transaction.multi()
        transaction.hset(key, "field", 1)
        transaction.expire(key, 60)
        transaction.rename(key, renamed)
        transaction.persist(renamed)
        transaction.delete(renamed)

    client.transaction(write, key)


def _snapshot_rules(client: Any) -> str | None:
    """Return Redis's setting `save`, which is empty if it takes no snapshots. Return None if it will not tell."""
    try:
        rules: str | None = client.config_get("save").get("save")
    except redis.ResponseError:  # hosted servers refuse CONFIG
        return None
    return rules


def _check_persistence(info: Mapping[str, Any], snapshot_rules: str | None) -> Finding:
    subject = "Redis persistence"
    last_writes = (info.get("aof_last_write_status"), info.get("rdb_last_bgsave_status"))
    if "err" in last_writes:
        return Finding("warning", subject, "its last write to disk failed", fix="see its log, and free some disk space")
    if info.get("aof_enabled"):
        return Finding("ok", subject, "the append-only file is on")

    if snapshot_rules == "":
        text = "off: a restart of Redis and the workers loses all that was learned"
    else:
        text = "snapshots at most: a crash of Redis loses what was learned since the last"
    return Finding("warning", subject, text, fix="set appendonly yes")


def _check_memory(info: Mapping[str, Any]) -> Iterator[Finding]:
    policy = info.get("maxmemory_policy", "")
    if policy.startswith("allkeys"):
        text = f"{policy} deletes checkpoints when memory runs out"
        yield Finding("warning", "Redis eviction", text, fix="set maxmemory-policy noeviction")
    else:
        yield Finding("ok", "Redis eviction", f"{policy} keeps checkpoints")

    limit = info.get("maxmemory", 0)
    used = info.get("used_memory", 0)
    if limit and used > NEARLY_FULL * limit:
        text = f"{used / limit:.0%} of maxmemory is used; when it is full the workers pause"
        yield Finding("warning", "Redis memory", text, fix="raise maxmemory")
