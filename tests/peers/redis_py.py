"""Uses a cluster through redis-py, as an application would. Arguments: host and port."""

import sys
import time

import redis
from redis.cache import CacheConfig

ADDRESS = {"host": sys.argv[1], "port": int(sys.argv[2])}


def with_defaults():
    client = redis.Redis(**ADDRESS)
    assert client.ping()
    assert client.info()["redis_version"] == "7.4.0"
    assert client.set("a", b"\x00\xff", ex=900)
    assert client.set("a", "other", nx=True) is None
    assert client.get("a") == b"\x00\xff"
    assert 800 < client.ttl("a") <= 900
    assert client.incrbyfloat("f", 0.1) == 0.1
    assert client.config_get("databases") == {"databases": "16"}
    assert client.command_count() == len(client.command())

    pipeline = client.pipeline()
    for n in range(500):
        pipeline.set(f"key:{n}", n).incr(f"key:{n}")
    assert pipeline.execute()[1::2] == list(range(1, 501))
    assert len(set(client.scan_iter("key:*"))) == 500

    with client.pipeline() as pipeline:
        pipeline.watch("a")
        client.set("a", "changed")
        pipeline.multi()
        pipeline.set("a", "mine")
        try:
            pipeline.execute()
        except redis.WatchError:
            pass
    assert client.get("a") == b"changed"


def with_a_cache():
    writer = redis.Redis(**ADDRESS)
    cached = redis.Redis(**ADDRESS, protocol=3, cache_config=CacheConfig())
    writer.set("c", "one")
    assert cached.get("c") == b"one"
    hits = writer.info("stats")["keyspace_hits"]
    assert [cached.get("c") for _ in range(50)] == [b"one"] * 50
    assert writer.info("stats")["keyspace_hits"] == hits

    writer.set("c", "two")
    deadline = time.monotonic() + 60
    while cached.get("c") != b"two":
        assert time.monotonic() < deadline, "no invalidation came"
    cached.set("c", "three")
    assert cached.get("c") == b"three"


with_defaults()
with_a_cache()
print("done")
