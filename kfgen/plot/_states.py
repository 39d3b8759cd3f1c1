"""States with their bands, over the readings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from kfgen.model import AnyModel
from kfgen.plot import _canvas as canvas
from kfgen.plot import _inputs as inputs
from kfgen.plot._thinning import thin_band, thin_line
from kfgen.plot._timeline import gaps, timeline

MOST_STACKED = 1500  # rows


def states(
    model: AnyModel,
    estimate: inputs.Estimate,
    z: inputs.Readings | None = None,
    *,
    t: ArrayLike | None = None,
    names: inputs.Names | None = None,
    path: canvas.Target = None,
) -> Figure:
    """Draw each state with its 95% band, over the readings that measure it.

    A rotation is drawn as roll, pitch and yaw. Any other reading gets a panel of its
    own. Gaps are shaded. The last panel of an IMM has its modes' probabilities.

    Args:
        model: The model that was filtered.
        estimate: The result of `filter` or `smooth`. If they were kept, `P` gives the
            bands, `rejected` the crosses, and `innovation` the predicted readings.
        z: The readings, as they were given to the filter.
        t: The times; by default those that the filter was given.
        names: The states and readings to draw; by default the first twelve.
        path: A file to write, such as "states.png".
    """
    x, known = inputs.means(model, estimate), inputs.shown_states(model)
    chosen = inputs.chosen_names(model, "states", names)
    if z is None and names is None:
        chosen = [name for name in chosen if name in known]
    elif z is None and not set(chosen) <= set(known):
        raise ValueError("names includes a reading, so z must be given")
    readings = inputs.readings(model, z, len(x))
    rejected, times = inputs.rejections(model, estimate), timeline(t, estimate)
    angles, curves = inputs.angle_names(model), inputs.curves(model, estimate)
    rows_of = inputs.innovation_names(model)
    chances = inputs.probabilities(model, estimate)

    figure, panels = canvas.new_panels(model.name, len(chosen) + bool(chances))
    times.mark(panels[-1])
    if chances:
        _draw_modes(panels[-1], times.at, chances)
    for axes, name in zip(panels, chosen, strict=False):
        canvas.name_panel(axes, name)
        own = inputs.direct_components(model.sensors, name) if name in known else [name]
        shown = {
            key: _wrapped(readings[key]) if name in angles else readings[key]
            for key in own
            if key in readings
        }
        used = {key: np.where(rejected[key], np.nan, shown[key]) for key in shown}
        if name in known:
            draw_state(axes, times.at, *curves[name], name in angles, *used.values())
        else:
            axes.set_ylim(canvas.limits(used[name]))
            innovation = getattr(estimate, "innovation", None)
            if innovation is not None and name in rows_of:
                errors = innovation[:, rows_of.index(name)]
                _draw_predictions(axes, times.at, shown[name] - errors, name in angles)
        for order, key in enumerate(shown):
            place = order % len(canvas.READINGS)
            label = f"reading {order + 1}" if order else "reading"
            canvas.draw_points(axes, times.at, used[key], label, canvas.READINGS[place])
            rows = rejected[key]
            canvas.draw_rejected(axes, times.at[rows], shown[key][rows])
        if len(shown) > 1:
            axes.set_title(canvas.literal(f"readings: {', '.join(shown)}"), size=9)
        if shown:
            seen = np.logical_or.reduce([np.isfinite(v) for v in shown.values()])
            canvas.draw_gaps(axes, gaps(times.at, seen))
    return canvas.finish(figure, path)


def _draw_modes(axes: Axes, at: np.ndarray, chances: dict[str, np.ndarray]) -> None:
    """Stacked. Where rows are finer than the picture, their means are shown."""
    size = -(-len(at) // MOST_STACKED)
    firsts = np.arange(0, len(at), size)
    counts = np.diff(firsts, append=len(at))
    means = [np.add.reduceat(own, firsts) / counts for own in chances.values()]
    axes.stackplot(
        at[firsts],
        *means,
        labels=[canvas.literal(f"mode {name}") for name in chances],
        colors=canvas.MODES,
        linewidth=0,
    )
    canvas.name_panel(axes, "probability")
    axes.set_ylim(0, 1)


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _broken(
    is_angle: bool, at: np.ndarray, mean: np.ndarray, *others: np.ndarray
) -> list[np.ndarray]:
    """Put NaN where an angle wraps, so that no line crosses the panel there."""
    if not is_angle:
        return [at, mean, *others]
    jumps = np.flatnonzero(np.abs(np.diff(mean)) > np.pi) + 1
    values = [np.insert(array, jumps, np.nan) for array in (mean, *others)]
    return [np.insert(at, jumps, at[jumps]), *values]


def draw_state(
    axes: Axes,
    at: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray | None,
    is_angle: bool,
    *readings: np.ndarray,
) -> None:
    reach = np.zeros_like(mean) if sd is None else canvas.SD_IN_95 * sd
    calm = canvas.settled(reach)
    low, high = mean - reach, mean + reach
    if (seen := np.isfinite(readings).any(axis=0)).any():
        calm[: seen.argmax()] = False
        # A long gap may run off the panel, so that the readings keep their shape.
        least, most = canvas.limits(
            mean[calm], *readings, low[calm & seen], high[calm & seen]
        )
        low, high = low.clip(2 * least - most), high.clip(None, 2 * most - least)
    bottom, top = canvas.limits(low[calm], high[calm], *readings)
    axes.set_ylim(bottom, top)
    at, mean, reach = _broken(is_angle, at, mean, reach)
    if sd is not None:
        # A diffuse state's band is infinite, and fills the panel.
        low = (mean - reach).clip(2 * bottom - top, 2 * top - bottom)
        high = (mean + reach).clip(2 * bottom - top, 2 * top - bottom)
        axes.fill_between(
            *thin_band(at, low, high),
            color=canvas.ESTIMATE,
            alpha=0.22,
            linewidth=0,
            label="95% band",
        )
    axes.plot(
        *thin_line(at, np.where(np.isinf(reach), np.nan, mean)),
        "-" if len(at) > 1 else "D",
        color=canvas.ESTIMATE,
        linewidth=1.3,
        label="estimate",
    )


def _draw_predictions(
    axes: Axes, at: np.ndarray, predicted: np.ndarray, is_angle: bool
) -> None:
    seen = np.isfinite(predicted)
    values = _wrapped(predicted[seen]) if is_angle else predicted[seen]
    axes.plot(
        *thin_line(*_broken(is_angle, at[seen], values)),
        color="#56b4e9",
        linewidth=1,
        label="predicted",
    )
