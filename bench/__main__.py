"""Runs the benchmarks, prints their tables, and saves them as JSON and as a chart."""

import argparse
import json
import re
import resource
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from . import chart, holds, memory, placement, resharding, routing
from .lab import ALL_CORES, Options
from .results import Result

WORKLOADS: dict[str, Callable[[Options], Result]] = {
    **routing.WORKLOADS,
    **memory.WORKLOADS,
    **resharding.WORKLOADS,
    **holds.WORKLOADS,
    **placement.WORKLOADS,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}; all by default")
    add("--slotwise", type=Path, default="target/release/slotwise", help="the binary to measure")
    add("--rounds", type=int, default=3, help="runs of each contender; the median is shown")
    add("--scale", type=float, default=1, help="multiplies requests and keys; 0.1 is a quick look")
    add("--only", action="append", default=[], help="a contender's name, or its start; repeats")
    add("--out", type=Path, default="target/bench", help="gets results.json and chart.svg")
    parsed = parser.parse_args()
    if unknown := [name for name in parsed.workloads if name not in WORKLOADS]:
        parser.error(f"no workload {unknown[0]}; there are {', '.join(WORKLOADS)}")
    if parsed.rounds < 1 or not parsed.slotwise.is_file():
        parser.error("--rounds must be at least 1, and --slotwise must name a built binary")
    return parsed


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    redis = subprocess.check_output(["redis-server", "--version"], text=True).split()[2][2:]
    return f"{len(ALL_CORES)} cores of {model[1] if model else 'an unknown CPU'}, Redis {redis}"


def main() -> int:
    given = arguments()
    options = Options(given.slotwise.resolve(), given.rounds, given.scale, given.only)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print(f"{machine()}. Medians of {options.rounds} interleaved rounds.\n", flush=True)

    results: dict[str, Result] = {}
    names = list(dict.fromkeys(given.workloads or WORKLOADS))
    for name in names:
        try:
            results[name] = WORKLOADS[name](options)
            print(results[name], flush=True)
        except Exception as error:  # noqa: BLE001 (one failure must not cost the other figures)
            print(f"### {name}\n\nFAILED: {error!r}\n", flush=True)

    saved = {name: {**asdict(one), "medians": one.medians()} for name, one in results.items()}
    given.out.mkdir(parents=True, exist_ok=True)
    document = {"machine": machine(), "scale": options.scale, "workloads": saved}
    (given.out / "results.json").write_text(json.dumps(document, indent=1) + "\n")
    (given.out / "chart.svg").write_text(chart.draw(list(results.values())))
    print(f"Saved results.json and chart.svg in {given.out}.")
    return 0 if len(results) == len(names) else 1


if __name__ == "__main__":
    sys.exit(main())
