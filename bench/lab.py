"""Starts the processes of one benchmark, on chosen cores, and reads their use of the CPU."""

import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .resp import HOST, Client

ALL_CORES = sorted(os.sched_getaffinity(0))
Words = Sequence[str | int | Path]


@dataclass(frozen=True)
class Options:
    slotwise: Path
    rounds: int
    # Multiplies the counts of requests and keys.
    scale: float
    # Only the contenders with these names run. Empty means all.
    only: Sequence[str]

    def scaled(self, count: int) -> int:
        return max(1000, int(count * self.scale))

    def wants(self, contender: str) -> bool:
        return not self.only or any(contender.lower().startswith(o.lower()) for o in self.only)


@dataclass
class Server:
    """What clients connect to, and the Redis servers behind it."""

    port: int
    pid: int
    backends: list[int] = field(default_factory=list)
    cluster_port: int = 0
    http_port: int = 0

    def cpu_seconds(self) -> float:
        """Time on a core, over all threads, to the nanosecond."""
        tasks = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

    def peak_memory_bytes(self) -> int:
        return self.memory_bytes("VmHWM")

    def memory_bytes(self, kind: str = "VmRSS") -> int:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(kind))

    def backend_statistic(self, name: str) -> list[int]:
        return [Client(port).statistic(name) for port in self.backends]

    def api(self, path: str, body: object = None, method: str | None = None) -> Any:
        url = f"http://{HOST}:{self.http_port}/api/v1{path}"
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(url, data, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return json.load(answer)

    def rebalance(self, **request: object) -> Any:
        """Returns the finished migration."""
        path = f"/migrations/{self.api('/rebalance', request)['id']}"
        wait_until("the rebalance", lambda: self.api(path)["state"] not in ("queued", "running"))
        migration = self.api(path)
        if migration["state"] != "done":
            raise RuntimeError(f"the rebalance did not finish: {migration}")
        return migration


def wait_until(what: str, holds: Callable[[], object], seconds: float = 900) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)


def packaged(pattern: str) -> Path:
    """A program that a Python package of this environment ships."""
    found = next(Path(sys.prefix).glob(f"lib/python*/site-packages/{pattern}"), None)
    if found is None:
        sys.exit(f"{pattern} is not installed; run the benchmarks with `make bench`")
    return found


def pinned(cores: Sequence[int], words: Words) -> list[str]:
    """The process also dies with this one, however that ends."""
    tether = ["setpriv", "--pdeathsig", "KILL"]
    return [*tether, "taskset", "-c", ",".join(map(str, cores)), *map(str, words)]


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Lab:
    """With `proxy_threads`, proxies get that many cores and everything else gets the rest."""

    def __init__(self, options: Options, proxy_threads: int | None = None) -> None:
        self.options = options
        self.threads = proxy_threads or len(ALL_CORES)
        self.proxy_cores = ALL_CORES[: self.threads]
        self.other_cores = ALL_CORES[self.threads :] or ALL_CORES
        self.dir = Path(tempfile.mkdtemp(prefix="slotwise-bench-"))
        self.processes: list[subprocess.Popen[bytes]] = []
        # Above the ports that Linux gives to outgoing connections.
        self.next_port = random.randrange(61_000, 64_500, 500)

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self.processes):
            process.kill()
            process.wait()
        shutil.rmtree(self.dir)

    def ports(self, count: int = 1) -> int:
        while any(accepts(port) for port in range(self.next_port, self.next_port + count)):
            self.next_port += count
        self.next_port += count
        return self.next_port - count

    def start(self, port: int, cores: Sequence[int], words: Words) -> int:
        log = self.dir / f"{port}.log"
        with log.open("wb") as out:
            process = subprocess.Popen(pinned(cores, words), cwd=self.dir, stdout=out, stderr=out)
        self.processes.append(process)
        wait_until(f"port {port}", lambda: accepts(port) or process.poll() is not None, 60)
        if process.poll() is not None:
            raise RuntimeError(f"{words[0]} did not start:\n{log.read_text()[-2000:]}")
        return process.pid

    def redis(self, *flags: str | int, program: str | Path = "redis-server") -> Server:
        port = self.ports()
        words: Words = [program, "--port", port, "--bind", HOST, "--save", "", *flags]
        return Server(port, self.start(port, self.other_cores, words), [port])

    def backends(self, count: int) -> list[int]:
        return [self.redis().port for _ in range(count)]
