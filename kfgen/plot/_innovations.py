"""Innovations and their autocorrelation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from kfgen.model import AnyModel
from kfgen.plot import _canvas as canvas
from kfgen.plot import _inputs as inputs
from kfgen.plot._timeline import gaps, timeline

_MOST_LAGS = 30


def innovations(
    model: AnyModel,
    estimate: inputs.Estimate,
    *,
    t: ArrayLike | None = None,
    names: inputs.Names | None = None,
    path: canvas.Target = None,
) -> Figure:
    """Draw each component's innovations, and beside them their autocorrelation.

    Under a right model about 95% of each lie in the shaded bands.

    Args:
        model: The model that was filtered.
        estimate: A result that kept `innovation`. With `innovation_cov` too, they are
            in standard deviations. With `rejected`, those readings are set apart.
        t: The times; by default those that the filter was given.
        names: The measured components to draw; by default the first twelve.
        path: A file to write, such as "innovations.png".
    """
    inputs.means(model, estimate)
    if (innovation := getattr(estimate, "innovation", None)) is None:
        raise ValueError(
            "estimate has no innovations; "
            "filter with keep=('innovation', 'innovation_cov')"
        )
    chosen = inputs.chosen_names(model, "innovations", names)
    rejected, times = inputs.rejections(model, estimate), timeline(t, estimate)
    covariances = getattr(estimate, "innovation_cov", None)

    figure = canvas.new_figure(model.name, 10, max(4.2, 1.4 + 1.5 * len(chosen)))
    panels = figure.subplots(
        len(chosen), 2, sharex="col", squeeze=False, width_ratios=[5, 2]
    )
    times.mark(panels[-1, 0])
    panels[-1, 1].set_xlabel("lag, in readings")
    unit = "" if covariances is None else ", in standard deviations"
    panels[0, 0].set_title(f"innovation{unit}", size=10)
    panels[0, 1].set_title("autocorrelation", size=10)
    for (axes, beside), name in zip(panels, chosen, strict=True):
        at = inputs.innovation_names(model).index(name)
        errors, bound = innovation[:, at], 0.0
        seen = ~np.isnan(errors)
        if covariances is not None:
            variances, bound = covariances[:, at, at], canvas.SD_IN_95
            telling = np.isfinite(variances) & (variances > 0)
            errors = errors / np.sqrt(np.where(telling, variances, np.nan))
            _draw_bounds(axes, bound)
        used = np.where(rejected[name], np.nan, errors)
        canvas.name_panel(axes, name)
        axes.set_ylim(canvas.limits(used, 1.5 * np.array([-bound, bound])))
        canvas.draw_points(axes, times.at, used, "innovation", canvas.READINGS[0])
        canvas.draw_rejected(axes, times.at[rejected[name]], errors[rejected[name]])
        canvas.draw_gaps(axes, gaps(times.at, seen))
        _draw_autocorrelation(beside, used[np.isfinite(used)])
    return canvas.finish(figure, path)


def _draw_bounds(axes: Axes, bound: float) -> None:
    axes.axhspan(
        -bound,
        bound,
        facecolor=to_rgba(canvas.ESTIMATE, 0.15),
        edgecolor="#56b4e9",
        label="95% band",
        zorder=2,  # dense points would hide it
    )


def _draw_autocorrelation(axes: Axes, values: np.ndarray) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    if len(values) < 4 or values.min() == values.max():
        return
    centred = values.astype(float) - values.mean()
    centred /= np.abs(centred).max()
    lags = np.arange(1, min(_MOST_LAGS, len(values) // 4) + 1)
    sums = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    correlations = sums / (centred @ centred)
    bound = canvas.SD_IN_95 / len(values) ** 0.5
    _draw_bounds(axes, bound)
    axes.bar(lags, correlations, 0.5, color=canvas.READINGS[0])
    reach = 1.1 * max(np.abs(correlations).max(), 2 * bound)
    axes.set_ylim(-reach, reach)
