"""Writes the table and the chart of docs/performance.md."""

import math
from pathlib import Path

from .result import Result, short
from .workload import Rate

BEGIN, END = "<!-- benchmarks: begin -->", "<!-- benchmarks: end -->"

_COLOURS = {"ours": "#1f6fd0", "peer": "#8b949e", "reference": "#d5d9de"}


def write_table(results: list[Result], page: Path) -> None:
    """Replace what stands between the page's two markers, or else add it at the end."""
    text = page.read_text() if page.exists() else "# Performance\n"
    if BEGIN not in text:
        text += f"\n{BEGIN}\n{END}\n"
    before, after = text.partition(BEGIN)[0], text.partition(END)[2]
    page.write_text(f"{before}{BEGIN}\n{_table(results)}\n{END}{after}")


def _table(results: list[Result]) -> str:
    lines = [
        "| workload | unit | asyncpipe | on uvloop | on trio | beside it | target | result |",
        "|---|---|--:|--:|--:|---|---|---|",
    ]
    for result in results:
        workload = result.workload
        ours = {workload.contenders[n].loop: figure for n, figure in result.figures("ours").items()}
        peers = sorted(result.figures("peer").items(), key=lambda item: -item[1])
        others = [f"{name} {short(figure)}" for name, figure in peers]
        for name, figure in result.figures("reference").items():
            if workload.contenders[name].loop == workload.loop:
                others.append(f"*{name} {short(figure)}*")
        cells = [f"**{workload.name}**: {workload.about}", workload.unit]
        for loop in ("asyncio", "uvloop", "trio"):
            cells.append(short(ours[loop]) if loop in ours else "")
        cells += [", ".join(others), result.target(), result.verdict()]
        lines.append(f"| {' | '.join(cells)} |")
    machines = "; ".join(sorted({result.hardware for result in results}))
    return "\n".join([*lines, "", f"Limits and baselines are in italics. Measured on {machines}."])


def draw_chart(results: list[Result], path: Path) -> None:
    """Draw a panel of bars for each rate, in the format that the suffix of `path` names."""
    import matplotlib
    from matplotlib.figure import Figure

    rates = [r for r in results if isinstance(r.workload, Rate) and r.figures("peer")]
    rates = [r for r in rates if r.workload.loop == "asyncio"]
    rows = max(1, math.ceil(len(rates) / 2))
    style = {"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "asyncpipe"}
    with matplotlib.rc_context(style):
        chart = Figure(figsize=(9, 0.3 + 1.45 * rows), layout="constrained")
        chart.suptitle("Items a second on asyncio: longer is better, pale bars are limits")
        for number, result in enumerate(rates, 1):
            _draw_panel(chart.add_subplot(rows, 2, number), result)
        chart.savefig(path, metadata={"Date": None})


def _draw_panel(axes, result: Result) -> None:
    contenders = result.workload.contenders
    figures = result.figures("ours", "peer", "reference")
    names = sorted((n for n in figures if contenders[n].loop == "asyncio"), key=figures.get)
    colours = [_COLOURS[contenders[name].role] for name in names]
    bars = axes.barh(names, [figures[name] for name in names], color=colours, height=0.7)
    axes.bar_label(bars, [short(figures[name]) for name in names], padding=3)
    axes.set_title(result.workload.name, loc="left", fontweight="bold")
    axes.set(xticks=[], xlim=(0, 1.2 * figures[names[-1]]))
    axes.set_ylim(min(0, len(names) - 5) - 0.5, len(names) - 0.5)  # few bars stay as thin as many
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
