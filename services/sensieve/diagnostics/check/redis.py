"""Whether Redis takes checkpoints, and would keep them."""

from collections.abc import Iterator, Mapping
from typing import Any

import redis

from sensieve.diagnostics.check.finding import Finding
from sensieve.store.connection import Connection

NEARLY_FULL = 0.8


def check(connection: Connection) -> Iterator[Finding]:
    yield Finding("ok", "Redis", f"connected to {connection.address}{' with TLS' if connection.tls else ''}")
    key = f"{connection.prefix}:{{check}}"

    def write(transaction: Any) -> None:
        transaction.time()
        transaction.multi()
        transaction.hset(key, "field", 1).expire(key, 60).rename(key, f"{key}:2").persist(f"{key}:2").delete(f"{key}:2")

    with connection.use(key) as client:
        client.transaction(write, key)
        yield Finding("ok", "Redis", "takes writes and transactions")
        try:
            info = client.info()
        except redis.ResponseError:
            text = "this user may not run INFO, so persistence and eviction are not known"
            yield Finding("warning", "Redis", text, "allow +info, or see to appendonly and maxmemory-policy yourself")
            return
        try:
            snapshots = client.config_get("save").get("save")
        except redis.ResponseError:  # hosted servers refuse CONFIG
            snapshots = None
    if connection.nodes:
        yield Finding(
            "ok", "Redis", f"is a cluster of {len(connection.nodes)} primaries; what follows is of one of them"
        )
    elif info.get("cluster_enabled"):
        yield Finding("error", "Redis", "is a node of a cluster whose slots are not known", "allow +cluster|slots")
    yield _persistence(info, snapshots)
    yield from _memory(info)


def _persistence(info: Mapping[str, Any], snapshots: str | None) -> Finding:
    subject = "Redis persistence"
    fix = "set appendonly yes"
    if "err" in (info.get("aof_last_write_status"), info.get("rdb_last_bgsave_status")):
        return Finding("warning", subject, "its last write to disk failed", "see its log, and free some disk space")
    if info.get("aof_enabled"):
        return Finding("ok", subject, "the append-only file is on")
    if snapshots == "":
        return Finding("warning", subject, "off: a restart of Redis and the workers loses all that was learned", fix)
    return Finding("warning", subject, "snapshots at most: a crash of Redis loses what was learned since the last", fix)


def _memory(info: Mapping[str, Any]) -> Iterator[Finding]:
    policy = info.get("maxmemory_policy", "")
    limit = info.get("maxmemory", 0)
    used = info.get("used_memory", 0)
    if policy.startswith("allkeys"):
        text = f"{policy} deletes checkpoints when memory runs out"
        yield Finding("warning", "Redis eviction", text, "set maxmemory-policy noeviction")
    else:
        yield Finding("ok", "Redis eviction", f"{policy} keeps checkpoints")
    if limit and used > NEARLY_FULL * limit:
        text = f"{used / limit:.0%} of maxmemory is used; when it is full the workers pause"
        yield Finding("warning", "Redis memory", text, "raise maxmemory")
