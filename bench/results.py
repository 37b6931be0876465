"""What a benchmark found, and how it is printed."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

Figures = dict[str, float]

# Each figure's heading and format.
COLUMNS = {
    "cpu_us": ("CPU µs/request", ".2f"),
    "requests_per_sec": ("Requests/s", ",.0f"),
    "p50_ms": ("p50 ms", ".3f"),
    "p99_ms": ("p99 ms", ".3f"),
    "longest_ms": ("Longest ms", ".1f"),
    "hold_ms": ("Hold ms", ".0f"),
    "errors": ("Errors", ".0f"),
    "seconds": ("Seconds", ".2f"),
    "keys_moved": ("Keys moved", ",.0f"),
    "peak_mb": ("Peak MB", ".0f"),
    "after_mb": ("MB afterwards", ".0f"),
    "kb_per_client": ("KB per client", ".2f"),
    "busiest_share": ("Busiest shard's share", ".1%"),
    "backend_reads": ("Reads that reach the hot key's shard", ",.0f"),
    "hit_ratio": ("Hit ratio", ".2%"),
}


@dataclass
class Check:
    """A figure, nearly always a ratio, and the most that it may be."""

    what: str
    value: float
    limit: float | None = None

    def __str__(self) -> str:
        if self.limit is None:
            return f"{self.what}: {self.value:.3g}"
        verdict = "met" if self.value <= self.limit else "MISSED"
        return f"{self.what}: {self.value:.3g} (target: at most {self.limit:.3g}, {verdict})"


@dataclass
class Result:
    title: str
    # Every round's figures, by contender.
    rounds: dict[str, list[Figures]]
    checks: list[Check] = field(default_factory=list)

    def medians(self) -> dict[str, Figures]:
        """Errors are summed, since a median would hide them."""
        return {
            name: {
                figure: (sum if figure == "errors" else statistics.median)(r[figure] for r in runs)
                for figure in runs[0]
            }
            for name, runs in self.rounds.items()
        }

    def compare(self, figure: str, one: str, others: list[str], limit: float | None) -> None:
        """Adds the ratio of one contender to the best of the others, if they ran."""
        medians = self.medians()
        ran = [name for name in others if name in medians]
        if one in medians and ran:
            best = min(ran, key=lambda name: medians[name][figure])
            ratio = medians[one][figure] / medians[best][figure]
            self.checks.append(Check(f"{COLUMNS[figure][0]}, {one} over {best}", ratio, limit))

    def __str__(self) -> str:
        medians = self.medians()
        shown = [name for name in COLUMNS if any(name in row for row in medians.values())]
        rows = [["", *(COLUMNS[name][0] for name in shown)]]
        for contender, row in medians.items():
            cells = (format(row[name], COLUMNS[name][1]) if name in row else "" for name in shown)
            rows.append([contender, *cells])
        first, *widths = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
        rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
        table = (
            " | ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
        )
        lines = [f"### {self.title}", "", *(f"| {line} |" for line in table), ""]
        return "\n".join([*lines, *(f"- {check}" for check in self.checks), ""])


def interleave(rounds: int, runs: Mapping[str, Callable[[], Figures]]) -> dict[str, list[Figures]]:
    """Every contender runs once in each round, so that a slow minute falls on all alike."""
    figures: dict[str, list[Figures]] = {name: [] for name in runs}
    names = list(runs)
    for first in range(rounds):
        for at in range(len(names)):
            name = names[(first + at) % len(names)]
            figures[name].append(runs[name]())
    return figures
