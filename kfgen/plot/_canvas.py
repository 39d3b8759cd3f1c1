"""What the pictures share: their figure, their marks and their files."""

import io
import os
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from kfgen.atomic import replacing
from kfgen.plot._thinning import thin_points, thin_spans

ESTIMATE, REJECTED, GAP = "#0072b2", "#d55e00", "#f0c96a"
READINGS = ("#444444", "#009e73", "#cc79a7", "#8c6d31")
MODES = ("#bbccee", "#ee8866", "#44bb99", "#eedd88", "#aa66aa", "#888888", "#99ddff")
SD_IN_95 = 1.959963984540054
Target = str | os.PathLike[str] | None


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=90)
        return image.getvalue()


def new_figure(title: str, width: float, height: float) -> Figure:
    """Made without pyplot, which would pick a backend and hold on to the figure."""
    figure = _Figure(figsize=(width, height), dpi=130, layout="constrained")
    figure.suptitle(literal(title))
    return figure


def new_panels(title: str, count: int, each: float = 1.5) -> tuple[Figure, list[Axes]]:
    """One above the other, each so many inches high."""
    figure = new_figure(title, 9, max(4.2, 1.2 + each * count))
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as a formula."""
    return text.replace("$", r"\$")


def name_panel(axes: Axes, name: str) -> None:
    axes.set_ylabel(literal(textwrap.fill(name, 16, max_lines=3, placeholder="...")))


def draw_points(
    axes: Axes, x: np.ndarray, y: np.ndarray, label: str, colour: str
) -> None:
    x, y = thin_points(x, y)
    if len(x):
        many = len(x) > 2000
        axes.plot(
            x,
            y,
            "o",
            color=colour,
            markersize=1.2 if many else 2 if len(x) > 200 else 3.2,
            markeredgewidth=0,
            alpha=0.5 if many else 0.8,
            rasterized=many,
            label=literal(label),
            zorder=1.5,
        )


def draw_rejected(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Those beyond the limits are drawn on the edge, so that they squash nothing."""
    x, y = thin_points(np.clip(x, *axes.get_xlim()), np.clip(y, *axes.get_ylim()))
    if len(x):
        axes.plot(
            x,
            y,
            "x",
            color=REJECTED,
            markersize=6 if len(x) < 200 else 2.5,
            label="rejected",
            scalex=False,
            scaley=False,
            clip_on=False,
            rasterized=len(x) > 2000,
            zorder=3,
        )


def draw_gaps(axes: Axes, spans: np.ndarray) -> None:
    spans, weights = thin_spans(spans)
    if len(spans):
        boxes = PolyCollection(
            [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in spans],
            facecolors=[to_rgba(GAP, 0.35 * weight) for weight in weights],
            linewidths=0,
            transform=axes.get_xaxis_transform(),
            label="no reading",
            zorder=0,
        )
        axes.add_collection(boxes, autolim=False)


def limits(*arrays: np.ndarray) -> tuple[float, float]:
    """A range that holds all finite values, with a margin."""
    finite = [array[np.isfinite(array)] for array in arrays]
    ends = [float(end(a)) for a in finite if a.size for end in (np.min, np.max)]
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    size = max(abs(low), abs(high))
    margin = 0.06 * (high - low if high - low > 1e-12 * size else size or 1.0)
    return low - margin, high + margin


def settled(sd: np.ndarray) -> np.ndarray:
    """The rows that may set the limits: all but those of a vague start."""
    finite = np.isfinite(sd)
    if not finite.any():
        return finite
    with np.errstate(all="ignore"):
        drops = np.nan_to_num(sd[:-1] / sd[1:], nan=0.0, posinf=0.0)
    informed = drops.argmax() + 1 if (drops > 3).any() else 0
    wide = sd > 3 * np.quantile(sd[informed:][finite[informed:]], 0.9, method="lower")
    return finite & ~np.logical_and.accumulate(wide | ~finite)


def finish(figure: Figure, path: Target) -> Figure:
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        axes.grid(alpha=0.2)
        axes.spines[["top", "right"]].set_visible(False)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        legend = figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=6,
            frameon=False,
            fontsize=9,
        )
        for line in legend.get_lines():
            line.set_markersize(4.5)
    figure.align_ylabels()
    if path is not None:
        save(figure, Path(path))
    return figure


def check_path(path: Path) -> None:
    formats = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}  # needs TeX
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file such as {path / 'plot.png'}")
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"{path}: end the name of a picture in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}; create it first")


def save(figure: Figure, path: Path) -> None:
    check_path(path)
    with replacing(path) as draft:
        figure.savefig(draft)
