"""What applications do with real libraries. Usage: applications.py HOST PORT"""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import django
import flask
import flask_limiter
import redis
from django.conf import settings

HOST, PORT = sys.argv[1], int(sys.argv[2])
URL = f"redis://{HOST}:{PORT}"
LONG = "views.decorators.cache.cache_page." + "0123456789abcdef" * 10

settings.configure(
    SECRET_KEY="test",
    CACHES={
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL + "/1"},
        "extra": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": URL + "/2"},
    },
)
django.setup()

from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches


def together(work, times=400):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda _: work(), range(times)))


def cache(name):
    cache = caches[name]
    cache.set(LONG, {"page": "x" * 200_000}, 60)
    assert len(cache.get(LONG)["page"]) == 200_000
    assert cache.add("once", 1) and not cache.add("once", 2)
    cache.set_many({"a": 1, "b": [2]}, 60)
    assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": [2]}
    assert cache.touch("a", None) and cache.get_or_set("c", 3) == 3
    cache.delete_many(["b", "c"])
    assert not cache.has_key("b") and cache.incr_version("a") == 2
    cache.set("count", 0, 60)
    assert sorted(together(lambda: caches[name].incr("count"))) == list(range(1, 401))
    cache.set("brief", 1, 1)
    while cache.get("brief"):
        time.sleep(0.05)


def sessions():
    session = SessionStore()
    session["user"] = "ana"
    session.create()
    first = session.session_key
    session.cycle_key()
    session.save()
    assert SessionStore(session.session_key)["user"] == "ana" and not session.exists(first)


def exclusion(lock):
    inside = threading.Lock()

    def enter():
        with lock():
            assert inside.acquire(blocking=False)
            time.sleep(0.001)
            inside.release()

    together(enter, 40)


def django_redis():
    cache = caches["extra"]
    assert 0 < cache.ttl("count") <= 60
    exclusion(lambda: caches["extra"].lock("job", timeout=10, sleep=0.002))
    cache.set_many({f"user:{number}": number for number in range(50)})
    assert cache.delete_pattern("user:*") == 50 and cache.keys("user:*") == []
    caches["default"].clear()
    assert caches["default"].get("count") is None and cache.get("count") == 400


def redis_lock():
    client = redis.Redis(HOST, PORT)
    exclusion(lambda: client.lock("job", timeout=10, sleep=0.002))
    mine, other = client.lock(LONG, timeout=10), client.lock(LONG, blocking=False)
    assert mine.acquire() and not other.acquire()
    assert mine.extend(100) and client.ttl(LONG) > 100
    assert mine.reacquire() and client.ttl(LONG) <= 10
    client.script_flush()
    mine.release()
    assert not client.exists(LONG)


def rate_limit():
    app = flask.Flask(__name__)
    limiter = flask_limiter.Limiter(lambda: "visitor", app=app, storage_uri=URL, strategy="fixed-window")
    app.route("/")(limiter.limit("25 per hour")(lambda: "hello"))
    statuses = together(lambda: app.test_client().get("/").status_code, 60)
    assert (statuses.count(200), statuses.count(429)) == (25, 35)


cache("default")
cache("extra")
sessions()
django_redis()
redis_lock()
rate_limit()
print("done")
