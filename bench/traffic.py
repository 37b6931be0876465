"""One client that keeps reading and writing, follows redirects, and checks every reply."""

import multiprocessing
import random
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from .resp import SLOTS, Argument, Client, ReplyError, encode, key, slot_of
from .results import Figures

# Random, so that a dump cannot compress it.
NOISE = random.Random(1).randbytes(65_636)
MOST_REDIRECTS = 16


def value(number: int) -> bytes:
    """The 100 bytes that this key always holds."""
    start = number % 65_536
    return NOISE[start : start + 100]


class ClusterClient:
    def __init__(self, port: int) -> None:
        self.owners = [port] * SLOTS
        self.clients: dict[int, Client] = {}

    def call(self, name: str, key: bytes, *rest: Argument) -> Any:
        slot, command = slot_of(key), encode(name, key, *rest)
        port, commands = self.owners[slot], [command]
        for _ in range(MOST_REDIRECTS):
            if port not in self.clients:
                self.clients[port] = Client(port)
            try:
                return self.clients[port].pipeline(commands)[-1]
            except ReplyError as error:
                kind = str(error).split()[0]
                if kind not in ("MOVED", "ASK"):
                    raise
                port = int(str(error).rsplit(":", 1)[1])
                commands = [encode("ASKING"), command] if kind == "ASK" else [command]
                if kind == "MOVED":
                    self.owners[slot] = port
        raise ReplyError("too many redirects")

    def learn_map(self) -> None:
        try:
            ranges = Client(self.owners[0]).call("CLUSTER", "SLOTS")
        except ReplyError:
            return
        for first, last, (_, port, *_), *_ in ranges:
            self.owners[first : last + 1] = [port] * (last - first + 1)


def during(work: Callable[[], object], port: int, keys: int) -> Figures:
    """Runs `work` while a client in another process sends one request at a time."""
    here, there = multiprocessing.Pipe()
    process = multiprocessing.Process(target=keep_busy, args=(there, port, keys), daemon=True)
    process.start()
    there.close()
    here.recv()
    work()
    here.send("stop")
    figures: Figures = here.recv()
    process.join()
    return figures


def keep_busy(parent: Connection, port: int, keys: int) -> None:
    client, numbers = ClusterClient(port), random.Random(1)
    client.learn_map()
    parent.send("ready")
    waits: list[float] = []
    errors, began = 0, time.perf_counter()
    while not waits or len(waits) % 64 or not parent.poll():
        number = numbers.randrange(keys)
        start = time.perf_counter()
        try:
            if len(waits) % 2:
                errors += client.call("GET", key(number)) != value(number)
            else:
                errors += client.call("SET", key(number), value(number)) != b"OK"
        except ReplyError:
            errors += 1
        waits.append(time.perf_counter() - start)
    seconds = time.perf_counter() - began
    waits.sort()
    parent.send(
        {
            "requests_per_sec": len(waits) / seconds,
            "p50_ms": waits[len(waits) // 2] * 1000,
            "p99_ms": waits[len(waits) * 99 // 100] * 1000,
            "longest_ms": waits[-1] * 1000,
            "errors": errors,
            "seconds": seconds,
        }
    )
