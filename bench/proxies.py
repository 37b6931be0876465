"""The contenders, each in front of backends of its own and with its default settings."""

import json

from .lab import Lab, Server, Words, accepts, packaged, wait_until
from .resp import HOST, Client

BACKLOG = 8192


def slotwise(lab: Lab, shards: int) -> Server:
    backends = lab.backends(shards)
    port, http, cluster = lab.ports(), lab.ports(), lab.ports(shards + 1)
    words: Words = [
        *(lab.options.slotwise, "serve", "--workers", lab.threads, "--data-dir", f"data-{port}"),
        *("--listen", port, "--cluster-listen", cluster, "--http", http),
        *(f"--backend={HOST}:{backend}" for backend in backends),
    ]
    server = Server(port, lab.start(port, lab.proxy_cores, words), backends, cluster, http)
    wait_until("the cluster ports", lambda: accepts(cluster + shards - 1), 60)
    Client(port).call("DBSIZE")
    return server


def twemproxy(lab: Lab, shards: int) -> Server:
    backends, port, statistics = lab.backends(shards), lab.ports(), lab.ports()
    servers = "".join(f"    - {HOST}:{backend}:1\n" for backend in backends)
    config = lab.dir / f"{port}.yml"
    config.write_text(
        f"pool:\n  listen: {HOST}:{port}\n  redis: true\n  hash: fnv1a_64\n"
        f"  distribution: ketama\n  backlog: {BACKLOG}\n  servers:\n{servers}"
    )
    words: Words = ["nutcracker", "-c", config, "-a", HOST, "-s", statistics]
    return Server(port, lab.start(port, lab.proxy_cores, words), backends)


def envoy(lab: Lab, shards: int) -> Server:
    backends, port = lab.backends(shards), lab.ports()

    def address(port: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": HOST, "port_value": port}}}

    kind = "envoy.extensions.filters.network.redis_proxy.v3.RedisProxy"
    proxy = {
        "@type": f"type.googleapis.com/{kind}",
        "stat_prefix": "redis",
        "settings": {"op_timeout": "10s"},
        "prefix_routes": {"catch_all_route": {"cluster": "redis"}},
    }
    chain = {"filters": [{"name": "envoy.filters.network.redis_proxy", "typed_config": proxy}]}
    listener = {**address(port), "tcp_backlog_size": BACKLOG, "filter_chains": [chain]}
    endpoints = [{"lb_endpoints": [{"endpoint": address(backend)} for backend in backends]}]
    cluster = {
        "name": "redis",
        "lb_policy": "MAGLEV",
        "load_assignment": {"cluster_name": "redis", "endpoints": endpoints},
    }
    config = lab.dir / f"{port}.json"
    resources = {"listeners": [listener], "clusters": [cluster]}
    config.write_text(json.dumps({"static_resources": resources}))
    words: Words = [
        *(packaged("envoy/_bin/envoy"), "-c", config, "--concurrency", lab.threads),
        *("--disable-hot-restart", "--log-level", "error"),
    ]
    return Server(port, lab.start(port, lab.proxy_cores, words), backends)


def direct(lab: Lab, _shards: int) -> Server:
    """One Redis with no proxy. Its CPU is the server's own."""
    return lab.redis("--tcp-backlog", BACKLOG)
