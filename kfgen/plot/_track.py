"""A track in the plane, with covariance ellipses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from kfgen.model import AnyModel
from kfgen.plot import _canvas as canvas
from kfgen.plot import _inputs as inputs
from kfgen.plot._thinning import thin_path

_ELLIPSES = 25
_RADIUS_OF_95 = np.sqrt(-2 * np.log(0.05))


def track(
    model: AnyModel,
    estimate: inputs.Estimate,
    z: inputs.Readings | None = None,
    *,
    names: inputs.Names | None = None,
    path: canvas.Target = None,
) -> Figure:
    """Draw one state against another on equal scales, with 95% ellipses on the way.

    Args:
        model: The model that was filtered.
        estimate: The result of `filter` or `smooth`. If they were kept, `P` gives the
            ellipses and `rejected` the crosses.
        z: The readings. Those of sensors that measure both states are drawn.
        names: The horizontal and the vertical state; by default the first two.
        path: A file to write, such as "track.png".
    """
    x, pair = inputs.means(model, estimate), inputs.chosen_names(model, "track", names)
    places = [inputs.state_names(model).index(name) for name in pair]
    readings = inputs.readings(model, z, len(x))
    rejected = inputs.rejections(model, estimate)
    points = x[:, places].astype(float)
    places = list(map(model._space.row_of, places))

    figure = canvas.new_figure(model.name, 8, 7)
    axes = figure.subplots()
    axes.set(xlabel=canvas.literal(pair[0]), ylabel=canvas.literal(pair[1]))
    in_view = [points]
    if (P := getattr(estimate, "P", None)) is not None:
        sd = np.sqrt(P[:, places, places].clip(0))
        points[~np.isfinite(sd).all(axis=1)] = np.nan
        calm = canvas.settled(sd.sum(axis=1)) & np.isfinite(points).all(axis=1)
        rows = _spread(points, np.flatnonzero(calm))
        for row in rows:
            _draw_ellipse(axes, points[row], P[row][np.ix_(places, places)])
        reach = _RADIUS_OF_95 * sd[rows]
        in_view = [points[calm], points[rows] - reach, points[rows] + reach]
    colour = canvas.ESTIMATE
    axes.plot(*thin_path(*points.T), label="estimate", color=colour, linewidth=1.2)
    first = points[np.isfinite(points).all(axis=1)][:1]
    axes.plot(*first.T, "s", label="start", color=colour)

    outliers = [np.zeros((0, 2))]
    for sensor in model.sensors if readings else ():
        across, up = (inputs.direct_components([sensor], name) for name in pair)
        if across and up:
            fixes = np.column_stack([readings[across[0]], readings[up[0]]])
            used = fixes[~rejected[up[0]]]
            colour = canvas.READINGS[(len(outliers) - 1) % len(canvas.READINGS)]
            label = f"sensor {sensor.name}"
            canvas.draw_points(axes, used[:, 0], used[:, 1], label, colour)
            in_view.append(used)
            outliers.append(fixes[rejected[up[0]]])
    _set_equal_scales(axes, np.concatenate(in_view))
    canvas.draw_rejected(axes, *np.concatenate(outliers).T)
    return canvas.finish(figure, path)


def _spread(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some of the rows, evenly spaced along the way."""
    if len(rows) <= _ELLIPSES:
        return rows
    way = np.hypot(*np.diff(points[rows], axis=0, prepend=points[rows[:1]]).T).cumsum()
    return rows[np.unique(np.searchsorted(way, np.linspace(0, way[-1], _ELLIPSES)))]


def _draw_ellipse(axes: Axes, centre: np.ndarray, covariance: np.ndarray) -> None:
    variances, directions = np.linalg.eigh(covariance.astype(float))
    minor, major = 2 * _RADIUS_OF_95 * np.sqrt(variances.clip(0))
    ellipse = Ellipse(
        tuple(centre),
        major,
        minor,
        angle=np.degrees(np.arctan2(directions[1, 1], directions[0, 1])),
        facecolor=to_rgba(canvas.ESTIMATE, 0.18),
        edgecolor=canvas.ESTIMATE,
        linewidth=0.6,
        label="95% ellipse",
    )
    axes.add_patch(ellipse)


def _set_equal_scales(axes: Axes, points: np.ndarray) -> None:
    """Fixed here, not at drawing time, so that crosses can be put on the edges."""
    ends = np.array([canvas.limits(values) for values in points.T])
    sizes = ends[:, 1] - ends[:, 0]
    sizes = np.maximum(sizes, 0.6 * sizes.max())
    across, up = ends.mean(axis=1)[:, None] + sizes[:, None] * [-0.5, 0.5]
    axes.set(xlim=tuple(across), ylim=tuple(up), aspect="equal")
