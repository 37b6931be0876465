"""A small RESP2 client, for setting up and checking a benchmark."""

import binascii
import socket
from collections.abc import Iterable
from typing import Any

HOST = "127.0.0.1"
SLOTS = 16384
Argument = bytes | str | int


class ReplyError(Exception):
    """An error reply."""


def encode(*arguments: Argument) -> bytes:
    parts = [part if isinstance(part, bytes) else str(part).encode() for part in arguments]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%s\r\n" % (len(p), p) for p in parts)


def key(number: int) -> bytes:
    """The name that redis-benchmark gives this key."""
    return b"key:%012d" % number


def slot_of(untagged_key: bytes) -> int:
    return binascii.crc_hqx(untagged_key, 0) % SLOTS


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((HOST, port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def call(self, *arguments: Argument) -> Any:
        self.socket.sendall(encode(*arguments))
        return self.read()

    def pipeline(self, commands: Iterable[bytes]) -> list[Any]:
        batch = list(commands)
        self.socket.sendall(b"".join(batch))
        return [self.read() for _ in batch]

    def read(self) -> Any:
        line = self.input.readline()
        kind, rest = line[:1], line[1:-2]
        if kind == b"-":
            raise ReplyError(rest.decode())
        if kind == b"+":
            return rest
        if kind == b":":
            return int(rest)
        if kind not in (b"$", b"*"):
            raise ConnectionError(f"not a reply: {line!r}")
        if int(rest) < 0:
            return None
        if kind == b"$":
            return self.input.read(int(rest) + 2)[:-2]
        return [self.read() for _ in range(int(rest))]

    def statistic(self, name: str) -> int:
        lines = self.call("INFO", "stats").decode().splitlines()
        return next(int(line.split(":")[1]) for line in lines if line.startswith(f"{name}:"))

    def fill(self, keys: int, value_bytes: int) -> None:
        value = b"x" * value_bytes
        for first in range(0, keys, 500):
            self.pipeline(
                encode("SET", key(n), value) for n in range(first, min(first + 500, keys))
            )
