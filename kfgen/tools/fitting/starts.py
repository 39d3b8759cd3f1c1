"""Where to climb from: the first guess, and the params' natural sizes."""

import numpy as np

from kfgen.tools.fitting.surface import Point, Surface


def with_offsets(surface: Surface, values: np.ndarray) -> Point | None:
    """With the best offsets, in which the log-likelihood is a parabola.

    Otherwise the dynamics would be bent to make up for a large mean.
    """
    point, chosen = surface.at(values), surface.limits.roles.offset
    for _ in range(4):
        if point is None:
            break
        slopes = point.gradient * surface.sizes * chosen
        if np.abs(slopes).max() < surface.readings:
            break
        steps = np.diag(np.sign(slopes) * surface.sizes)[chosen]
        ends = [surface.at(point.values + step) or point for step in steps]
        steps = np.array([end.values - point.values for end in ends])
        turns = np.array([point.gradient - end.gradient for end in ends])
        bends, rises = steps @ turns.T, steps @ point.gradient
        shares = np.linalg.lstsq(bends, rises, rcond=1e-12)[0]
        found = surface.at(point.values + shares @ steps)
        if found is None or found.loglik <= point.loglik:
            break
        point = found
    return point


def natural_starts(surface: Surface, guess: np.ndarray) -> np.ndarray:
    """One for each rung of the ladder. They keep what is fair in the guess."""
    roles, signed, ladder = surface.limits.roles, ~surface.one_signed, surface.ladder
    is_paced = (ladder.max(axis=0) > 3 * ladder.min(axis=0)) & ~roles.noise
    ratios = np.abs(guess) / ladder
    is_kept = (ratios > 0.01) & (ratios < 3) & ~is_paced & ~roles.noise
    is_kept |= (guess == 0) & signed | roles.offset
    shares = np.where(is_paced, 1.0, np.where(signed, 0.1, 0.5))
    signs = np.where((guess < 0) | (surface.high <= 0), -1.0, 1.0)
    values = np.where(is_kept, guess, signs * shares * ladder)
    return np.clip(values, surface.low, surface.high)


def _straddling(surface: Surface, natural: np.ndarray) -> list[np.ndarray]:
    """With the offsets about their best common value, in the order of their guesses.

    A mode that begins far from every reading has no slope to come back by.
    """
    chosen = surface.limits.roles.offset
    centre = chosen.sum() > 1 and with_offsets(surface, np.where(chosen, 0.0, natural))
    if not centre:
        return []
    ranks, values = natural[chosen].argsort().argsort(), centre.values.copy()
    values[chosen] += (ranks / ranks.max() - 0.5) * surface.ladder[-1, chosen]
    return [values]


def starts(surface: Surface, guess: np.ndarray) -> tuple[list[np.ndarray], int]:
    """In order, and how many to try even if the first leads to a maximum."""
    naturals = natural_starts(surface, guess)
    mixed = np.where(surface.limits.roles.noise, naturals[0], guess)
    points = [with_offsets(surface, values) for values in (guess, mixed)]
    own = [
        point.values for point in sorted(filter(None, points), key=lambda p: -p.loglik)
    ]
    roles, sizes = surface.limits.roles, np.abs(naturals)
    if roles.is_mixture:
        places = [*own, *_straddling(surface, naturals[0]), *naturals]
        return places, len(places) - len(naturals) + 1
    fair = np.abs(mixed).clip(sizes.min(0) / 10, sizes.max(0) * 10)
    if (np.abs(mixed) != fair).any():
        return [naturals[0], *own, *naturals[1:]], 1 + len(own)
    # Dynamics can have several maxima, and then the guess may be meant to choose one.
    is_first = bool(own) and points[0] is not None and own[0] is points[0].values
    is_simple = is_first or (roles.noise | roles.offset).all()
    return [*own, *naturals], 1 if is_simple else len(own)
