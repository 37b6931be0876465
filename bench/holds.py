"""How long clients wait while a big key, or a slot with many keys, moves."""

import multiprocessing
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection

from . import proxies, traffic
from .lab import Lab, Options, Server, wait_until
from .resp import HOST, Client, ReplyError, encode, key, slot_of
from .results import Check, Figures, Result, interleave

TAG = b"big"
HASH = b"{big}hash"
# In other slots than the tag's, on both shards.
BYSTANDERS = 1000
PIPELINE = 20
AT_REST = "Slotwise"
RESTLESS = "Slotwise, while the hash keeps changing"
MIGRATE = "MIGRATE between two servers"


def fill_hash(client: Client, fields: int) -> None:
    for first in range(0, fields, 5000):
        numbers = range(first, min(first + 5000, fields))
        client.call("HSET", HASH, *(word for n in numbers for word in (key(n), n)))


def fill_bystanders(client: Client) -> None:
    if slot_of(TAG) in {slot_of(key(n)) for n in range(BYSTANDERS)}:
        raise RuntimeError("a bystander is in the slot that moves")
    client.pipeline(encode("SET", key(n), traffic.value(n)) for n in range(BYSTANDERS))


def move(server: Server, figures: Figures) -> None:
    """Moves the tag's slot to the other of two shards."""
    slot, owner = slot_of(TAG), server.api(f"/locate?key={TAG.decode()}")["shard"]
    order = {"slots": [[slot, slot]], "to": "s2" if owner == "s1" else "s1"}
    path = f"/migrations/{server.api('/migrations', order)['id']}"
    wait_until("the migration", lambda: server.api(path)["state"] not in ("queued", "running"))
    migration = server.api(path)
    if migration["state"] != "done":
        raise RuntimeError(f"the migration did not finish: {migration}")
    figures["hold_ms"] = migration["longest_hold_ms"]


def keep_writing(parent: Connection, port: int, command: Callable[[int], bytes]) -> None:
    client, numbers = Client(port), random.Random(1)
    parent.send("ready")
    longest, writes, errors, began = 0.0, 0, 0, time.perf_counter()
    while not writes or not parent.poll(0.001):
        batch = [command(numbers.getrandbits(32)) for _ in range(PIPELINE)]
        start = time.perf_counter()
        client.socket.sendall(b"".join(batch))
        for _ in batch:
            try:
                client.read()
            except ReplyError:
                errors += 1
        writes += PIPELINE
        longest = max(longest, time.perf_counter() - start)
    rate = writes / (time.perf_counter() - began)
    parent.send({"longest_ms": longest * 1000, "requests_per_sec": rate, "errors": errors})


@contextmanager
def steady_writes(port: int, command: Callable[[int], bytes]) -> Iterator[Figures]:
    """The figures are filled in at the end."""
    here, there = multiprocessing.Pipe()
    process = multiprocessing.Process(target=keep_writing, args=(there, port, command), daemon=True)
    process.start()
    there.close()
    here.recv()
    figures: Figures = {}
    yield figures
    here.send("stop")
    figures.update(here.recv())
    process.join()


def count_in_hash(_: int) -> bytes:
    return encode("HINCRBY", HASH, key(0), 1)


def set_in_slot(keys: int, number: int) -> bytes:
    return encode("SET", b"{%s}%d" % (TAG, number % keys), traffic.value(number))


def move_hash(options: Options, fields: int, name: str) -> Figures:
    with Lab(options) as lab:
        server = lab.redis() if name == MIGRATE else proxies.slotwise(lab, 2)
        client = Client(server.port)
        fill_hash(client, fields)
        fill_bystanders(client)
        if name == MIGRATE:
            migrate = partial(client.call, "MIGRATE", HOST, lab.redis().port, HASH, 0, 60_000)
            return traffic.during(migrate, server.port, BYSTANDERS)
        held: Figures = {}
        watch = partial(traffic.during, partial(move, server, held), server.port, BYSTANDERS)
        if name == RESTLESS:
            with steady_writes(server.port, count_in_hash):
                figures = watch()
        else:
            figures = watch()
        if client.call("HLEN", HASH) != fields:
            raise RuntimeError("the hash lost fields")
        return figures | held


def big_key(options: Options) -> Result:
    fields = options.scaled(1_000_000)
    names = filter(options.wants, [AT_REST, RESTLESS, MIGRATE])
    runs = {name: partial(move_hash, options, fields, name) for name in names}
    title = f"A client of other slots while a hash of {fields:,} fields moves"
    result = Result(title, interleave(options.rounds, runs))
    if AT_REST in runs:
        result.checks.append(Check("Longest ms", result.medians()[AT_REST]["longest_ms"], 50))
    result.compare("longest_ms", AT_REST, [MIGRATE], None)
    return result


def move_slot(options: Options, keys: int) -> Figures:
    with Lab(options) as lab:
        server = proxies.slotwise(lab, 2)
        client, write = Client(server.port), partial(set_in_slot, keys)
        for first in range(0, keys, 1000):
            client.pipeline(map(write, range(first, min(first + 1000, keys))))
        with steady_writes(server.port, write) as figures:
            start = time.perf_counter()
            move(server, figures)
            figures["seconds"] = time.perf_counter() - start
        if client.call("DBSIZE") != keys:
            raise RuntimeError("the slot lost keys, or left some behind")
        return figures


def heavy_slot(options: Options) -> Result:
    keys = options.scaled(200_000)
    rounds = interleave(options.rounds, {AT_REST: partial(move_slot, options, keys)})
    result = Result(f"A slot of {keys:,} keys moves under steady writes to it", rounds)
    result.checks.append(Check("Hold ms", result.medians()[AT_REST]["hold_ms"], 100))
    return result


WORKLOADS = {"big-key": big_key, "heavy-slot": heavy_slot}
