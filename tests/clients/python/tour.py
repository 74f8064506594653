"""An everyday tour with redis-py's default settings: `tour.py PORT`."""

import asyncio
import sys
import threading
import time

import redis
import redis.asyncio

ADDRESS = {"host": "127.0.0.1", "port": int(sys.argv[1])}


def expect(got, expected):
    if got != expected:
        raise AssertionError(f"expected {expected!r}, got {got!r}")


def expect_error(kind, action):
    try:
        action()
    except kind:
        return
    raise AssertionError(f"expected {kind.__name__}")


def wait_until(condition):
    while not condition():
        time.sleep(0.005)


def handshake(client):
    info = client.client_info()
    expect((int(info["resp"]), info["lib-name"].startswith("redis-py")), (3, True))
    expect(client.info()["role"], "master")
    expect(client.config_get("databases"), {"databases": "16"})
    expect(client.command()["get"]["arity"], 2)
    client.acl_setuser("ann", enabled=True, passwords=["+secret"], commands=["+get"], keys=["*"])
    expect(client.acl_getuser("ann")["enabled"], True)
    limited = redis.Redis(**ADDRESS, username="ann", password="secret")
    expect(limited.get("absent"), None)
    expect_error(redis.exceptions.NoPermissionError, lambda: limited.set("absent", 1))


def types(client):
    expect(client.set("string", b"\x00\xff", ex=1000), True)
    expect((client.get("string"), client.ttl("string") > 0), (b"\x00\xff", True))
    expect(client.incrbyfloat("float", 1.5), 1.5)
    expect(client.hset("hash", mapping={"a": 1, "b": 2}), 2)
    expect(client.hexpire("hash", 1000, "a"), [1])
    expect(client.hgetall("hash"), {b"a": b"1", b"b": b"2"})
    client.rpush("list", 3, 1, 2)
    expect(client.sort("list"), [b"1", b"2", b"3"])
    client.sadd("set", "a", "b")
    expect(set(client.smembers("set")), {b"a", b"b"})
    client.zadd("zset", {"a": 1.5, "b": float("inf")})
    expect([tuple(pair) for pair in client.zrange("zset", 0, -1, withscores=True)], [(b"a", 1.5), (b"b", float("inf"))])
    client.xgroup_create("stream", "group", mkstream=True)
    entry = client.xadd("stream", {"field": "value"})
    client.xreadgroup("group", "consumer", {"stream": ">"})
    expect(client.xrange("stream"), [(entry, {b"field": b"value"})])
    expect((client.xpending("stream", "group")["pending"], client.xack("stream", "group", entry)), (1, 1))
    expect(set(client.scan_iter("s*", count=1)), {b"string", b"set", b"stream"})
    expect_error(redis.ResponseError, lambda: client.lpop("string"))


def pipelines(client):
    pipeline = client.pipeline(transaction=False)
    for _ in range(5000):
        pipeline.incr("count")
    expect(pipeline.execute(), list(range(1, 5001)))


def transactions(client):
    expect(client.pipeline().set("balance", 10).decrby("balance", 3).execute(), [True, 7])
    with client.pipeline() as transaction:
        transaction.watch("balance")
        client.incr("balance")
        transaction.multi()
        transaction.set("balance", 0)
        expect_error(redis.WatchError, transaction.execute)
    expect(client.get("balance"), b"8")


def scripts(client):
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    expect(add(["sum"], [2]), 2)
    client.script_flush()
    expect(add(["sum"], [3]), 5)
    with client.lock("lock", timeout=1000):
        expect(client.lock("lock").acquire(blocking=False), False)
    client.function_load("#!lua name=library\nredis.register_function('first', function(_, args) return args[1] end)")
    expect(client.fcall("first", 0, "word"), b"word")


def pubsub(client):
    with client.pubsub() as listener:
        listener.subscribe("news")
        listener.psubscribe("n*")
        messages = listener.listen()
        expect([next(messages)["type"] for _ in range(2)], ["subscribe", "psubscribe"])
        expect(client.publish("news", "hello"), 2)
        expect([next(messages)["data"] for _ in range(2)], [b"hello", b"hello"])


def blocking_pops(client):
    def push():
        wait_until(lambda: client.info("clients")["blocked_clients"] == 1)
        client.rpush("queue", "job")

    expect(client.blpop(["queue"], 0.01), None)
    threading.Thread(target=push, daemon=True).start()
    expect(tuple(client.blpop(["queue"])), (b"queue", b"job"))


async def concurrent_tasks():
    async with redis.asyncio.Redis(**ADDRESS) as client:
        expect(sorted(await asyncio.gather(*(client.incr("tasks") for _ in range(20)))), list(range(1, 21)))


for stop in (handshake, types, pipelines, transactions, scripts, pubsub, blocking_pops):
    print(stop.__name__, flush=True)
    stop(redis.Redis(**ADDRESS))
asyncio.run(concurrent_tasks())
print("end of the tour")
