"""The headline chart, and that of the sweep."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.contest import Record
from benchmarks.tables import measured, number

OURS, THEIRS, AHEAD_OF_US = "#1f6fb2", "#b4bac2", "#d9822b"
PANELS_A_ROW = 3
LABELS = {"numpy": "numpy loop", "numba": "generic numba", "Eigen": "C++ Eigen"}


def _bars(axes: Axes, records: list[Record], longest: float) -> None:
    ours = records[0]["kfgen_seconds"] * 1e9
    bars = [(ours, "kfgen", OURS, f"{number(ours)} ns")]
    for record in records:
        name, ratio = record["rival"], record["ratio"]["median"]
        colour = THEIRS if ratio >= 1 else AHEAD_OF_US
        bars.append((ours * ratio, LABELS.get(name, name), colour, f"{number(ratio)}x"))
    times, names, colours, notes = zip(*sorted(bars), strict=True)
    drawn = axes.barh(names, times, color=colours, height=0.72, log=True)
    axes.bar_label(drawn, notes, padding=3, fontsize=9)
    axes.set_title(records[0]["case"], loc="left", fontweight="bold", fontsize=11)
    axes.set(xlim=(1, 20 * longest), ylim=(len(bars) - 0.4, -0.6))
    axes.set_xticks([1, 1e3, 1e6], ["1 ns", "1 µs", "1 ms"])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.tick_params(labelsize=9, left=False)
    axes.spines[["top", "right"]].set_visible(False)


def speed(records: list[Record], cpu: str, path: Path) -> None:
    cases: dict[str, list[Record]] = {}
    for record in measured(records):
        cases.setdefault(record["case"], []).append(record)
    if not cases:
        return
    longest = max(record["rival_seconds"] for record in measured(records)) * 1e9
    rows = math.ceil(len(cases) / PANELS_A_ROW)
    figure = Figure(figsize=(11, 0.6 + 2.4 * rows), layout="constrained")
    for place, own in enumerate(cases.values(), 1):
        _bars(figure.add_subplot(rows, PANELS_A_ROW, place), own, longest)
    figure.suptitle(
        "Time a filter step (log scale), and how many times as long as kfgen each takes"
    )
    figure.supxlabel(f"One series, float64, one core of {cpu}", fontsize=9)
    figure.savefig(path, dpi=130)


def _curves(axes: Axes, records: list[Record]) -> None:
    styles = {
        "numpy": {"label": LABELS["numpy"], "color": THEIRS, "marker": "."},
        "unrolled": {"label": "unrolled", "color": OURS, "marker": "."},
        "looped": {"label": "looped", "color": AHEAD_OF_US, "marker": "."},
    }
    for name, style in styles.items():
        own = [record for record in records if name in record["seconds"]]
        times = [record["seconds"][name] * 1e9 for record in own]
        axes.loglog([record["states"] for record in own], times, **style)
    chosen = [record["seconds"][record["lowering"]] * 1e9 for record in records]
    states = [record["states"] for record in records]
    axes.loglog(states, chosen, "ko", fillstyle="none", ms=9, label="kfgen's choice")
    ticks = [tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick <= max(states)]
    axes.set_xticks(ticks, map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("states")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def sweep(records: list[Record], cpu: str, path: Path) -> None:
    families = list(dict.fromkeys(record["family"] for record in records))
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    panels = figure.subplots(1, len(families), sharey=True, squeeze=False)[0]
    for axes, family in zip(panels, families, strict=True):
        _curves(axes, [record for record in records if record["family"] == family])
        axes.set_title(family, loc="left", fontweight="bold")
    panels[0].set_ylabel("ns a step")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, loc="outside upper center", ncols=4)
    figure.supxlabel(f"One series, float64, one core of {cpu}", fontsize=9)
    figure.savefig(path, dpi=130)
