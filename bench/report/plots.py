"""Pictures of the results, drawn from their tables alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, LogLocator, NullFormatter

from ..common.route_goal import FIGURE, LIMIT
from ..contests.contest import OURS
from ..measuring.accuracy import VALUE_TOLERANCE
from .results import Results

Rows = list[dict[str, Any]]

_OUR_COLOUR, _PEER_COLOUR, _WRONG_COLOUR = "#0072b2", "#8c8c8c", "#d55e00"


def draw_plots(results: Results, folder: Path) -> list[str]:
    """Draw each plot whose table is there, and return the files' names."""
    names = []
    for run in results.values():
        for table in run.tables:
            if table.name in _PLOTS:
                name, draw = _PLOTS[table.name]
                figure = draw(table.rows)
                mode = "; quick mode, small sizes" if run.quick else ""
                hardware = run.machine["Hardware"]
                caption = f"{hardware['CPU']}; cores: {hardware['Cores']}; GPUs: {hardware['GPUs']}"
                figure.supxlabel(caption + mode, fontsize=8, color="dimgray", wrap=True)
                figure.savefig(folder / name, dpi=130)
                names.append(name)
    return names


def _headline(rows: Rows) -> Figure:
    cases = _grouped(rows, "Case")
    labels = list(dict.fromkeys(map(_contender, rows)))
    lines = -(-len(cases) // 3)
    figure = Figure(figsize=(9, 1 + lines * (0.5 + 0.22 * len(labels))), layout="constrained")
    panels = figure.subplots(lines, 3, sharey=True, squeeze=False).ravel()
    for axes, (case, contenders) in zip(panels, cases.items(), strict=False):
        _time_bars(axes, {labels.index(_contender(row)): row for row in contenders})
        axes.set_title(case, fontsize=11, loc="left", fontweight="bold")
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.4, -0.6)
    figure.suptitle(
        "Median time in milliseconds, each case on its own scale\n"
        f"* told the true rank      ✗ hatched: values off by more than {VALUE_TOLERANCE:.2%}",
        fontsize=11,
    )
    return figure


def _contender(row: dict[str, Any]) -> str:
    where = f" ({row['On']})" if row["Method"] == OURS or "cuda" in row["On"] else ""
    return f"{row['Method']}{where}{' *' if row['Told the rank'] else ''}"


def _time_bars(axes: Axes, rows: dict[int, dict[str, Any]]) -> None:
    """Bars start at zero on a linear scale, so their lengths compare truly."""
    longest = max(1e3 * row["Time"].median for row in rows.values() if "Time" in row)
    for place, row in rows.items():
        if "Time" not in row:
            axes.text(0, place, " failed", va="center", fontsize=9, color=_WRONG_COLOUR)
            continue
        time, is_ours = 1e3 * row["Time"].median, row["Method"] == OURS
        text = f" {time:,.0f}" if time >= 10 else f" {time:.2g}"
        if row["Value error"] <= VALUE_TOLERANCE:
            colour = _OUR_COLOUR if is_ours else "black"
            axes.barh(place, time, color=_OUR_COLOUR if is_ours else _PEER_COLOUR)
        else:
            text, colour = f"{text} ✗", _WRONG_COLOUR
            axes.barh(place, time, color="white", edgecolor=colour, hatch="////")
        weight = "bold" if is_ours else "normal"
        axes.text(time, place, text, va="center", fontsize=9, color=colour, fontweight=weight)
    axes.set(xlim=(0, 1.35 * longest), xticks=[])
    axes.tick_params(left=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def _crossover(rows: Rows) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    times, ratios = figure.subplots(1, 2, sharex=True)
    targets = _grouped(rows, "On")
    for number, (target, ladder) in enumerate(targets.items()):
        sizes, colour = [row["Columns"] for row in ladder], f"C{number}"
        times.loglog(sizes, [1e3 * r["Time"].median for r in ladder], "o-", c=colour, label=target)
        ratios.loglog(sizes, [row["NumPy ÷ this"] for row in ladder], "o-", c=colour)
        if ladder[0]["Transfer"]:
            totals = [1e3 * (row["Time"].median + row["Transfer"].median) for row in ladder]
            times.loglog(sizes, totals, "s--", c=colour, label=f"{target} with transfer")
            ratios.loglog(sizes, [row["With transfer"] for row in ladder], "s--", c=colour)
    for axes, label in ((times, "Median time, ms"), (ratios, "Speed relative to NumPy")):
        axes.set(xlabel="n, for a 2n×n matrix", ylabel=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        _plain_numbers(axes)
    times.legend()
    lowest, highest = ratios.get_ylim()
    ratios.set_ylim(min(lowest, 0.45), max(highest, 2.2))
    has_gpu = any("cuda" in target for target in targets)
    absence = "" if has_gpu else "\nThere was no GPU in this run: these are the CPU backends"
    figure.suptitle(f"A device overtakes NumPy where its relative speed passes 1{absence}")
    return figure


def _routes(rows: Rows) -> Figure:
    targets, shapes = _grouped(rows, "On"), list(_grouped(rows, "Shape"))
    figure = Figure(figsize=(9, 1.8 + 2 * len(targets)), layout="constrained")
    panels = figure.subplots(len(targets), sharex=True, squeeze=False)[:, 0]
    markers = dict(zip(_grouped(rows, "Spectrum"), "o^sv", strict=False))
    for axes, (target, sweep) in zip(panels, targets.items(), strict=True):
        for spectrum, group in _grouped(sweep, "Spectrum").items():
            places = [shapes.index(r["Shape"]) + 0.6 * r["Rank share"] ** 0.5 - 0.3 for r in group]
            figures = [row[FIGURE] for row in group]
            colours = [_WRONG_COLOUR if value > LIMIT else _OUR_COLOUR for value in figures]
            axes.scatter(places, figures, s=18, c=colours, marker=markers[spectrum])
        # The figure is negative where auto takes less than its allowance.
        axes.set_yscale("symlog", linthresh=2, linscale=2)
        _plain_numbers(axes)
        axes.yaxis.set_major_locator(FixedLocator([-10, -1, 0, 1, 2, 5, 10, 20, 50]))
        axes.axhline(LIMIT, color=_WRONG_COLOUR, linestyle="--", linewidth=1)
        axes.set_title(target, loc="left", fontsize=10)
    keys = [Line2D([], [], marker=marker, linestyle="") for marker in markers.values()]
    figure.legend(keys, list(markers), loc="outside right center")
    panels[-1].set_xticks(range(len(shapes)), shapes, fontsize=8)
    panels[-1].set_xlabel("Within each shape, the rank grows from left to right")
    figure.suptitle(f"{FIGURE}, which should stay under {LIMIT}")
    return figure


def _plain_numbers(axes: Axes) -> None:
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def _grouped(rows: Rows, heading: str) -> dict[str, Rows]:
    groups: dict[str, Rows] = {}
    for row in rows:
        groups.setdefault(row[heading], []).append(row)
    return groups


_PLOTS: dict[str, tuple[str, Callable[[Rows], Figure]]] = {
    "single": ("single.png", _headline),
    "ladder": ("crossover.png", _crossover),
    "routes": ("routes.png", _routes),
}
