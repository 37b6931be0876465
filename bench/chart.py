"""Draws each proxy's CPU per request as an SVG bar chart."""

from html import escape

from .results import Result

COLOURS = {"Slotwise": "#2563eb", "twemproxy": "#64748b", "Envoy": "#b6c0cf"}
WIDTH, LEFT, LONGEST_BAR, ROW, GAP, TOP = 760, 300, 380, 18, 14, 52


def text(x: float, y: float, words: str, extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {extra}>{escape(words)}</text>'


def draw(results: list[Result]) -> str:
    """Each workload has its own scale, since they differ fifty-fold."""
    shapes, y = [], TOP
    for result in results:
        medians = result.medians()
        costs = {n: medians[n]["cpu_us"] for n in COLOURS if "cpu_us" in medians.get(n, {})}
        if not costs:
            continue
        shapes.append(text(16, y + 13, result.title, 'font-weight="600"'))
        for name, cost in costs.items():
            length = LONGEST_BAR * cost / max(costs.values())
            size = f'width="{length:.1f}" height="{ROW - 4}"'
            shapes += [
                text(LEFT - 8, y + 13, name, 'text-anchor="end"'),
                f'<rect x="{LEFT}" y="{y + 2}" {size} rx="2" fill="{COLOURS[name]}"/>',
                text(LEFT + length + 6, y + 13, f"{cost:.2f} µs"),
            ]
            y += ROW
        y += GAP
    title = "Proxy CPU per request (less is better; each workload has its own scale)"
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" viewBox="0 0 {WIDTH} {y}"',
            ' role="img" font-family="system-ui, sans-serif" font-size="12" fill="#0f172a">',
            f'<title>{title}</title><rect width="100%" height="100%" fill="#fff"/>',
            text(16, 28, title, 'font-size="15" font-weight="600"'),
            *shapes,
            "</svg>\n",
        ]
    )
