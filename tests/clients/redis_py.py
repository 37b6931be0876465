"""redis-py with its default settings, as a plain or as a cluster client."""

import sys

import redis
from rounds import PORT, rounds

CLUSTER = sys.argv[1] == "cluster"
KEYS = [f"py:{n}" for n in range(40)]

# A cluster client drops its own connections when it reloads the map, so the subscriber is another.
kind = redis.RedisCluster if CLUSTER else redis.Redis
client, subscriber = (kind(host="127.0.0.1", port=PORT) for _ in range(2))
add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
news = subscriber.pubsub()
news.subscribe("news")
assert news.get_message(timeout=60)["type"] == "subscribe"

for number in rounds():
    text = str(number).encode()
    assert [client.incr(key) for key in KEYS] == [number] * len(KEYS)
    # On a plain client this is a transaction over many slots.
    pipeline = client.pipeline()
    for key in KEYS:
        pipeline.hset(f"{key}:hash", "round", number).hgetall(f"{key}:hash")
    assert pipeline.execute()[1::2] == [{b"round": text}] * len(KEYS)
    assert (client.mget_nonatomic if CLUSTER else client.mget)(KEYS) == [text] * len(KEYS)
    assert add(keys=["py:script"], args=[2]) == 2 * number
    client.rpush("py:queue", number)
    assert tuple(client.blpop(["py:queue"], timeout=60)) == (b"py:queue", text)
    client.publish("news", number)
    message = news.get_message(timeout=60)
    assert message["data"] == text, message
    if not CLUSTER:
        with client.lock("py:lock", timeout=60):
            assert len(set(client.scan_iter("py:*:hash", count=1000))) == len(KEYS)
