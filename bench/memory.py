"""What a proxy's memory does under idle clients, and under one that never reads."""

import time
from collections.abc import Callable
from functools import partial

from .lab import Lab, Options, Server
from .resp import Client, encode
from .results import Figures, Result, interleave
from .routing import PEERS, RIVALS, SLOTWISE, Contender

IDLE_CLIENTS = 10_000
UNREAD_VALUES = 2000
SETTLE_SECONDS = 3


def idle_clients(server: Server) -> Figures:
    def visit() -> Client:
        client = Client(server.port)
        client.call("GET", "key")
        return client

    visit()
    before = server.memory_bytes()
    clients = [visit() for _ in range(IDLE_CLIENTS)]
    time.sleep(SETTLE_SECONDS)
    return {"kb_per_client": (server.memory_bytes() - before) / len(clients) / 1000}


def unread_replies(server: Server) -> Figures:
    client = Client(server.port)
    client.call("SET", "key", b"x" * 1_000_000)
    client.socket.sendall(encode("GET", "key") * UNREAD_VALUES)
    time.sleep(SETTLE_SECONDS * 2)
    peak = server.peak_memory_bytes()
    for _ in range(UNREAD_VALUES):
        client.read()
    time.sleep(SETTLE_SECONDS)
    return {"peak_mb": peak / 1e6, "after_mb": server.memory_bytes() / 1e6}


def compare(
    title: str, figure: str, measure: Callable[[Server], Figures], options: Options
) -> Result:
    def afresh(contender: Contender) -> Figures:
        with Lab(options, 1) as lab:
            return measure(contender.start(lab, 3))

    wanted = [one for one in (SLOTWISE, *RIVALS[:2]) if options.wants(one.name)]
    runs = {contender.name: partial(afresh, contender) for contender in wanted}
    result = Result(title, interleave(options.rounds, runs))
    result.compare(figure, SLOTWISE.name, PEERS, None)
    return result


WORKLOADS = {
    "idle-clients": partial(compare, "10,000 idle clients", "kb_per_client", idle_clients),
    "unread": partial(compare, "2,000 unread values of 1 MB", "peak_mb", unread_replies),
}
