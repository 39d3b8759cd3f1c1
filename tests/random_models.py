"""Whole random models, and readings for them.

Every term is bounded or has a small slope, and every number is near 1, so that most
draws give a well conditioned filter.
"""

import numpy as np
import sympy as sp

from kfgen import Model, Sensor, dt, t

LAYOUTS = ("dense", "sparse", "blocks", "twins")
NOISES = ("scalar", "diagonal", "full")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


class Terms:
    """Draws expressions. Two with the same `shape` differ only in their `numbers`."""

    def __init__(self, shape, numbers, states, knowns, density, nonlinear):
        self.shape, self.numbers = map(np.random.default_rng, (shape, numbers))
        self.states, self.knowns = states, knowns
        self.density, self.nonlinear = density, nonlinear

    def chance(self, probability):
        return self.shape.random() < probability

    def number(self):
        return float(self.numbers.uniform(0.3, 1) * self.numbers.choice([-1, 1]))

    def tree(self, leaves, depth):
        if not depth:
            return self.number() * pick(self.shape, *leaves) + self.number()
        a, b = (self.tree(leaves, self.shape.integers(depth)) for _ in range(2))
        return pick(
            self.shape,
            lambda: sp.sin(a + b),
            lambda: sp.cos(a) * sp.tanh(b),
            lambda: sp.atan(a * b),
            lambda: a / (1 + a**2 + b**2),
            lambda: sp.exp(-(a**2)) - sp.sin(b) ** 3,
            lambda: sp.log(2 + sp.sin(a)) * sp.cos(b),
            lambda: a / sp.sqrt(1 + a**2) + sp.tanh(b),
            lambda: sp.tanh(a * sp.Abs(b)),
            lambda: sp.sin(sp.Max(a, b)),
            lambda: sp.Piecewise((sp.sin(a), a - b > 0), (sp.cos(b), True)),
        )()

    def coefficient(self):
        """Ones are folded away, and the rest are constants or computed as it runs."""
        if self.knowns and self.chance(0.15):
            return self.number() * sp.cos(pick(self.shape, *self.knowns))
        return 1 if self.chance(0.2) else self.number()

    def row(self, own):
        """What is added to a multiple of the state `own`."""
        others = [s for s in self.states if s != own and self.chance(self.density)]
        weight = 1 if len(others) < 2 and self.chance(0.3) else 0.5 / (len(others) + 1)
        row = sp.Add(*(weight * self.coefficient() * state for state in others))
        if self.nonlinear and self.chance(0.6):
            leaves = [own, own, *others, *self.knowns[:2]]
            row += 0.3 * self.tree(leaves, self.shape.integers(1, 3))
        if self.knowns and self.chance(0.4):
            row += self.number() * pick(self.shape, *self.knowns)
        return row

    def motion(self, step, continuous):
        rows = []
        for state in self.states:
            kept = pick(self.shape, 1, 1, 0.8 * self.number(), 0.9, 0)
            own = (kept - 1 if continuous else kept) * state
            rows.append(own + (step if self.chance(0.7) else 1) * self.row(state))
        return rows

    def reading(self):
        state = pick(self.shape, *self.states)
        return self.coefficient() * state + self.row(state)

    def level(self, with_states=True):
        """A positive factor for a covariance."""
        leaves = [
            *self.knowns,
            *(self.states if self.nonlinear and with_states else ()),
        ]
        if leaves and self.chance(0.4):
            return 0.6 + 0.3 * sp.sin(self.tree(leaves, 0))
        return abs(self.number())

    def matrix(self, rows, columns):
        return sp.Matrix(
            rows, columns, lambda *_: self.number() * self.chance(self.density)
        )

    def covariance(self, size, kind, with_states=True):
        if kind != "full":
            return sp.diag(*(self.level(with_states) for _ in range(size)))
        root = self.matrix(size, size)
        return (root * root.T / size + 0.3 * sp.eye(size)) * self.level(with_states)


def block_sizes(rng, layout, largest):
    if layout == "twins":
        size = rng.integers(1, 5)
        return [size] * rng.integers(2, 14 // size + 1)
    if layout == "blocks":
        return rng.integers(1, 5, rng.integers(2, 5))
    return [rng.integers(1, largest + 1)]


def random_sensor(rng, name, blocks, alike, most):
    """Its components lie in a random order, but for those of blocks that are alike."""
    kind, iterations = pick(rng, *NOISES), pick(rng, 1, 1, 1, 1, 1, 3)
    if alike:
        counts = [rng.integers(1, 3)] * len(blocks)
    else:
        counts = rng.multinomial(
            rng.integers(1, most + 1), [1 / len(blocks)] * len(blocks)
        )
    parts = [pair for pair in zip(blocks, counts, strict=True) if pair[1]]
    h = [block.reading() for block, count in parts for _ in range(count)]
    R = sp.diag(*(b.covariance(count, kind, iterations == 1) for b, count in parts))
    order = list(range(len(h))) if alike else rng.permutation(len(h)).tolist()
    measures = {f"{name}_{j}": h[j] for j in order}
    R = R.extract(order, order)
    return Sensor(
        name,
        measures,
        R={"scalar": R[0, 0], "diagonal": R.diagonal(), "full": R}[kind],
        gate=pick(rng, None, None, None, 0.8),
        iterations=iterations,
        angles=list(measures)[: int(rng.random() < 0.15)],
    )


def random_model(rng, largest=14, plain=False):
    """A `plain` one is linear, ungated, and has matrices that no input changes."""
    layout, nonlinear = pick(rng, *LAYOUTS), not plain and rng.random() < 0.6
    sizes, alike = block_sizes(rng, layout, largest), layout == "twins"
    timed = rng.random() < 0.7
    continuous = timed and not nonlinear and rng.random() < 0.3
    states = sp.symbols(f"s:{sum(sizes)}", real=True)
    inputs = sp.symbols(f"u:{rng.integers(3)}", real=True)
    params = sp.symbols(f"p:{rng.integers(3)}", real=True)
    knowns = [*params, *(() if plain else inputs)]
    knowns += [t] * (timed and not (plain or continuous) and rng.random() < 0.3)

    # The blocks' states lie interleaved.
    owners = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    shapes, numbers = rng.integers(2**32, size=(2, len(sizes)))
    same_numbers = alike and rng.random() < 0.5
    density = {"dense": 1, "sparse": 1.5 / len(states)}.get(layout, 0.7)
    blocks = [
        Terms(
            shapes[0 if alike else i],
            numbers[0 if same_numbers else i],
            [state for state, owner in zip(states, owners, strict=True) if owner == i],
            knowns,
            density,
            nonlinear,
        )
        for i in range(len(sizes))
    ]
    order = np.argsort(np.argsort(owners, kind="stable")).tolist()

    step = dt if timed and not continuous else 1
    rows = [row for block in blocks for row in block.motion(step, continuous)]
    rows = [rows[i] + sum(rng.normal() * u for u in inputs) for i in order]
    kind, G = pick(rng, *NOISES), None
    if rng.random() < 0.3:  # fewer noises than states
        widths = [(size + 1) // 2 for size in sizes]
        G = sp.diag(*map(Terms.matrix, blocks, sizes, widths))[order, :]
        Q = sp.diag(*map(Terms.covariance, blocks, widths, [kind] * len(sizes)))
    else:
        Q = sp.diag(*map(Terms.covariance, blocks, sizes, [kind] * len(sizes)))
        Q = Q.extract(order, order)
    Q = Q * (0.1 + step) / 2

    # Past eight sensors, neighbours are stacked.
    count = pick(rng, 1, 1, 2, 2, 3, 9 if len(states) < 5 else 3)
    most = pick(rng, 5, 5, 14) if count == 1 else 14 // count
    sensors = [random_sensor(rng, f"z{i}", blocks, alike, most) for i in range(count)]
    if plain:
        sensors = [Sensor(s.name, s.measures, R=s.R) for s in sensors]
    return Model(
        "drawn",
        states=states,
        inputs=inputs,
        params={param: rng.normal() for param in params},
        **{"derivative" if continuous else "transition": rows},
        Q={"scalar": Q[0, 0], "diagonal": Q.diagonal(), "full": Q}[kind],
        G=G,
        sensors=sensors,
        x0=rng.normal(size=len(states)),
        P0=rng.uniform(0.5, 2, len(states)),
        dt=0.5 if timed else None,
    )


def random_gaps(rng, rows, components):
    """Parts of rows and whole rows, often the first and the last; or none at all."""
    gaps = rng.random((rows, components)) < pick(rng, 0, 0.1, 0.4)
    gaps[rng.random(rows) < pick(rng, 0, 0.2)] = True
    gaps[0] |= rng.random() < 0.25
    gaps[-1] |= rng.random() < 0.25
    return gaps


def random_options(rng, model, rows, series, own):
    """The options that all series share, and those with a first axis of series.

    Each is a series' own with the probability `own`.
    """
    n, shared, separate = len(model.states), {}, {}

    def add(name, draw):
        if rng.random() < own:
            separate[name] = np.array([draw() for _ in range(series)])
        else:
            shared[name] = draw()

    def steps():
        return rng.uniform(0.1, 1, rows) * (rng.random(rows) < 0.85)

    def joined():
        root = rng.normal(size=(n, n))
        return root @ root.T / n + 0.3 * np.eye(n)

    if rng.random() < 0.7:
        add("x0", lambda: rng.normal(size=n))
    if rng.random() < 0.4:
        add("P0", pick(rng, joined, *[lambda: np.diag(rng.uniform(0.5, 2, n))] * 2))
    if model.inputs:
        add("u", lambda: rng.normal(size=(rows, len(model.inputs))))
    for param in model.params:
        if rng.random() < 0.6:
            add(param.name, rng.normal)
    clock = pick(rng, "default", "even", "dt", "dt", "t") if model.dt else "default"
    if clock == "t":
        add("t", lambda: 1 + steps().cumsum())
        return shared, separate
    if clock == "dt":
        add("dt", steps)
    elif clock == "even":
        shared["dt"] = rng.uniform(0.1, 1)
    if rng.random() < 0.3:
        shared["start"] = "update"
    return shared, separate
