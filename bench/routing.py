"""The cost of a request, through each proxy, under redis-benchmark."""

import csv
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from . import proxies
from .lab import Lab, Options, Server, Words, pinned
from .resp import Client
from .results import Figures, Result, interleave

GET = ("-t", "get")
SET = ("-t", "set")
MGET = ("MGET", *["key:__rand_int__"] * 10)
PEERS = ["twemproxy", "Envoy"]


@dataclass(frozen=True)
class Contender:
    name: str
    start: Callable[[Lab, int], Server]
    flags: tuple[str, ...] = ()


SLOTWISE = Contender("Slotwise", proxies.slotwise)
RIVALS = (
    Contender("twemproxy", proxies.twemproxy),
    Contender("Envoy", proxies.envoy),
    Contender("Redis alone", proxies.direct),
)
VARIANTS = (
    Contender("Slotwise, RESP3", proxies.slotwise, ("-3",)),
    Contender("Slotwise, cluster ports", proxies.slotwise, ("--cluster",)),
)


@dataclass(frozen=True)
class Workload:
    title: str
    command: tuple[str, ...]
    requests: int
    # The most that Slotwise's figure may be, as a share of the better peer's.
    limit: float | None = None
    figure: str = "cpu_us"
    pipeline: int = 1
    clients: int = 50
    value_bytes: int = 64
    keys: int = 100_000
    shards: int = 3
    threads: int = 1
    variants: tuple[Contender, ...] = ()

    def __call__(self, options: Options) -> Result:
        runs = {}
        with Lab(options, self.threads) as lab:
            for contender in (SLOTWISE, *self.variants, *RIVALS):
                if options.wants(contender.name):
                    server = contender.start(lab, self.shards)
                    self.warm_up(lab, server, contender.flags)
                    runs[contender.name] = partial(self.measure, lab, server, contender.flags)
            result = Result(self.title, interleave(options.rounds, runs))
        result.compare(self.figure, SLOTWISE.name, PEERS, self.limit)
        for variant in self.variants:
            result.compare("cpu_us", variant.name, [SLOTWISE.name], 1.05)
        return result

    def warm_up(self, lab: Lab, server: Server, flags: tuple[str, ...]) -> None:
        if "--cluster" in flags:
            # Here redis-benchmark puts tags of its own in the keys, so it has to write them too.
            replace(self, command=SET, pipeline=32).drive(lab, server, flags, 8 * self.keys)
        else:
            Client(server.port).fill(self.keys, self.value_bytes)
        self.drive(lab, server, flags, max(lab.options.scaled(self.requests) // 10, self.clients))

    def measure(self, lab: Lab, server: Server, flags: tuple[str, ...]) -> Figures:
        requests = max(lab.options.scaled(self.requests), self.clients)
        hits, cpu = sum(server.backend_statistic("keyspace_hits")), server.cpu_seconds()
        row = self.drive(lab, server, flags, requests)
        cpu = server.cpu_seconds() - cpu
        hits = sum(server.backend_statistic("keyspace_hits")) - hits
        if self.command != SET and hits < 0.95 * requests:
            raise RuntimeError(f"only {hits} of {requests} reads found their key on a backend")
        return {
            "cpu_us": cpu / requests * 1e6,
            "requests_per_sec": float(row["rps"]),
            "p50_ms": float(row["p50_latency_ms"]),
            "p99_ms": float(row["p99_latency_ms"]),
        }

    def drive(
        self, lab: Lab, server: Server, flags: tuple[str, ...], requests: int
    ) -> dict[str, str]:
        port, keys = server.port, self.keys
        if "--cluster" in flags:
            # Each shard's tag multiplies the keys.
            port, keys = server.cluster_port, self.keys // self.shards
        words: Words = [
            *("redis-benchmark", "-p", port, "--csv", "-n", requests, "-c", self.clients),
            *("-P", self.pipeline, "-d", self.value_bytes, "-r", keys),
            *flags,
            *self.command,
        ]
        command = pinned(lab.other_cores, words)
        done = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
        rows = list(csv.DictReader(line for line in done.stdout.splitlines() if line[:1] == '"'))
        if done.returncode != 0 or not rows:
            raise RuntimeError(f"redis-benchmark failed: {done.stdout[-500:]}{done.stderr[-500:]}")
        return rows[0]


WORKLOADS = {
    "get-pipelined": Workload(
        "GET, pipeline 32", GET, 1_500_000, 0.33, pipeline=32, variants=VARIANTS
    ),
    "set-pipelined": Workload("SET, pipeline 32", SET, 1_500_000, 0.33, pipeline=32),
    "get": Workload("GET", GET, 150_000, 0.95, variants=VARIANTS),
    "mget": Workload("MGET of 10 keys", MGET, 80_000, 0.85),
    "set-16kb": Workload("SET of 16 KB", SET, 60_000, 0.95, value_bytes=16_384, keys=10_000),
    "one-client": Workload("GET, one client", GET, 30_000, 1.0, "p50_ms", clients=1),
    "50-shards": Workload("GET, pipeline 32, 50 shards", GET, 600_000, pipeline=32, shards=50),
    "5000-clients": Workload("GET, 5,000 clients", GET, 200_000, clients=5000),
    "2-workers": Workload("GET, pipeline 32, 2 workers", GET, 1_500_000, pipeline=32, threads=2),
}
