"""What placement by load and hot-key copies achieve, counted on the backends themselves."""

import itertools
import random
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from . import proxies
from .lab import Lab, Options, Server
from .resp import HOST, Client, encode, key, slot_of
from .results import Check, Result

KEYS = 50_000
BATCH = 200
# Long enough for the smoothed rates to settle.
LEARN_SECONDS = 20


def stocked(lab: Lab, shards: int) -> Server:
    server = proxies.slotwise(lab, shards)
    Client(server.port).fill(KEYS, 64)
    return server


def read(server: Server, numbers: list[int], until: Callable[[], bool] = lambda: True) -> list[int]:
    """Reads these keys, again and again. Returns how many reads each backend served."""
    client, before = Client(server.port), server.backend_statistic("keyspace_hits")
    commands = [encode("GET", key(number)) for number in numbers]
    while True:
        for first in range(0, len(commands), BATCH):
            client.pipeline(commands[first : first + BATCH])
        if until():
            after = server.backend_statistic("keyspace_hits")
            return [now - then for now, then in zip(after, before, strict=True)]


def after_seconds(seconds: float) -> Callable[[], bool]:
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() > deadline


def zipf_load(options: Options) -> Result:
    shards = 8
    weights = list(itertools.accumulate(1 / rank for rank in range(1, KEYS + 1)))
    # The placement is judged on another sample than the one it was made from.
    learnt, judged = (
        random.Random(seed).choices(range(KEYS), cum_weights=weights, k=200_000) for seed in (1, 2)
    )
    with Lab(options) as lab:
        server = stocked(lab, shards)
        before = read(server, learnt, after_seconds(LEARN_SECONDS))
        moved = server.rebalance(strategy="load")["keys_moved"]
        after = read(server, judged)
    hottest_slot = max(Counter(slot_of(key(number)) for number in judged).values())
    rounds = {
        "Even slots": [{"busiest_share": max(before) / sum(before)}],
        "By load": [{"busiest_share": max(after) / sum(after), "keys_moved": moved}],
        "Least possible": [{"busiest_share": max(1 / shards, hottest_slot / len(judged))}],
    }
    result = Result(f"Zipf reads (exponent 1) on {shards} shards", rounds)
    result.compare("busiest_share", "By load", ["Least possible"], 1.1)
    return result


def hot_key(options: Options) -> Result:
    numbers = [0 if n % 2 else 1 + n % (KEYS - 1) for n in range(200_000)]
    hot_reads, rounds = numbers.count(0), {}
    with Lab(options) as lab:
        server = stocked(lab, 3)
        for name, copies in (("Without copies", False), ("With copies", True)):
            server.api("/settings", {"hot_key_copies": copies}, "PATCH")
            read(server, numbers, after_seconds(10 if copies else 0))
            served = sum(read(server, numbers)) - (len(numbers) - hot_reads)
            rounds[name] = [{"backend_reads": float(max(served, 0))}]
    result = Result(f"One key at half of {len(numbers):,} reads", rounds)
    result.compare("backend_reads", "With copies", ["Without copies"], 0.1)
    return result


def hit_ratio(options: Options) -> Result:
    numbers = random.Random(1)

    def ratio(client: Client) -> float:
        replies = client.pipeline(encode("GET", key(numbers.randrange(KEYS))) for _ in range(BATCH))
        return 1 - replies.count(None) / BATCH

    with Lab(options) as lab, ThreadPoolExecutor() as pool:
        server = stocked(lab, 3)
        client = Client(server.port)
        before = min(ratio(client) for _ in range(100))
        server.api("/shards", {"primary": f"{HOST}:{lab.redis().port}"})
        rebalance = pool.submit(server.rebalance, max_keys_per_sec=KEYS // 20)
        during = ratio(client)
        while not rebalance.done():
            during = min(during, ratio(client))
        moved = rebalance.result()["keys_moved"]
        after = min(ratio(client) for _ in range(100))
    rounds = {
        "Before": [{"hit_ratio": before}],
        "During": [{"hit_ratio": during, "keys_moved": moved}],
        "After": [{"hit_ratio": after}],
    }
    title = f"The worst hit ratio of any {BATCH} reads while a shard is added"
    return Result(title, rounds, [Check("The dip", before - min(during, after), 0)])


WORKLOADS = {"zipf-load": zipf_load, "hot-key": hot_key, "hit-ratio": hit_ratio}
