"""The public calls, against the peers and against one another."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from llvmlite import binding

from benchmarks import goals, models, problems
from benchmarks.contest import Answer, Entry, Record, answer_of, check, compared, race
from benchmarks.peers.registry import rivals
from benchmarks.settings import Settings, Size
from kfgen.tools.timing import take_turns

HEADLINE_ROUNDS = 3  # times as many, since a median of five still follows the noise


def entry(function: Callable[..., Any], z: np.ndarray, **options: Any) -> Entry:
    call = functools.partial(function, z, **options)
    return Entry(call, math.prod(z.shape[:-1]), answer_of)


def answers(function: Callable[..., Any], z: np.ndarray) -> Callable[[int], Answer]:
    """kfgen's answer for the first so many rows."""
    return functools.cache(lambda rows: answer_of(function(z[:rows])))


def host_has(feature: str) -> bool:
    return bool(binding.get_host_cpu_features().get(feature))


def _against(
    peers: Sequence[str],
    work: str,
    name: str,
    problem: problems.Problem,
    own_goals: Mapping[str, goals.Goal],
    size: Size,
) -> list[Record]:
    function = getattr(problems.built(name).module, work)
    return race(
        name,
        entry(function, problem.z),
        rivals(peers, work, problem, size),
        answers(function, problem.z),
        own_goals,
        size.rounds * (HEADLINE_ROUNDS if len(peers) > 1 else 1),
    )


def one_series(settings: Settings) -> Iterator[Record]:
    size = settings.size
    for name in (name for name in settings.models if name != "dense100"):
        problem = problems.one_series(name, size.rows)
        own = goals.one_series(name)
        yield from _against(settings.peers, "filter", name, problem, own, size)


def no_gaps(settings: Settings) -> Iterator[Record]:
    size, peers = settings.size, settings.peers_among("statsmodels")
    for name in settings.models_among(*goals.NO_GAPS):
        problem = problems.one_series(name, size.rows, gaps=False)
        own = {"statsmodels": goals.Goal(goals.NO_GAPS[name])}
        yield from _against(peers, "filter", name, problem, own, size)


def short_series(settings: Settings) -> Iterator[Record]:
    peers = settings.peers_among(*goals.SHORT)
    for name in settings.models_among("cv4"):
        problem = problems.one_series(name, 100)
        yield from _against(peers, "filter", name, problem, goals.SHORT, settings.size)


def many_series(settings: Settings) -> Iterator[Record]:
    size, peers = settings.size, settings.peers_among(*goals.MANY)
    for name in settings.models_among("cv4"):
        yield from _on_one_thread(name, peers, settings)
    for _ in settings.models_among("ctrv"):
        yield from _nonlinear_lanes(size)
    # The first is bound by memory, and the second by arithmetic.
    for name in settings.models_among("cv4", "dense12"):
        module, light = problems.built(name).module, name == "cv4"
        series = 10 * size.series if light else size.series
        z = problems.many_series(name, series, size.rows_a_series).z
        one, two = (entry(module.filter_many, z, keep=(), threads=n) for n in (1, 2))
        expected = answer_of(module.filter_many(z, keep=("P",)))
        yield from race(
            f"{name}, {series:,} series on two threads",
            two,
            {"kfgen on one thread": lambda one=one: [one]},
            lambda _, expected=expected: expected,
            {"kfgen on one thread": goals.TWO_THREADS} if light else {},
            HEADLINE_ROUNDS * size.rounds,
        )


def shared_covariance(settings: Settings) -> Iterator[Record]:
    """Against the same series after an empty one, which ends the sharing."""
    size, own = settings.size, "kfgen with a covariance for each"
    for name in settings.models_among("cv4", "ca9", "dense12"):
        module = problems.built(name).module
        z = np.nan_to_num(problems.many_series(name, size.series, size.rows_a_series).z)
        z[:, problems.GAP_EVERY - 1 :: problems.GAP_EVERY] = np.nan
        unlike = np.concatenate([z[:1] * np.nan, z])
        for work in ("filter_many", "smooth_many"):
            run = functools.partial(getattr(module, work), threads=1)
            each = entry(run, unlike, keep=())
            expected = answer_of(run(unlike, keep=("P",)))
            yield from race(
                f"{name}, {work}",
                entry(run, z, keep=()),
                {own: lambda each=each: [each]},
                lambda _, expected=expected: expected,
                {},
                size.rounds,
            )


def _nonlinear_lanes(size: Size) -> list[Record]:
    module, own = problems.build(models.pendulum()).module, "kfgen on one series"
    z = module.simulate(size.rows // 10, runs=256, seed=0).z
    ours = entry(module.filter_many, z, keep=(), threads=1)
    alone = entry(module.filter, module.simulate(size.rows, seed=0).z, keep=())
    expected = {
        ours.steps: answer_of(module.filter_many(z, keep=("P",))),
        alone.steps: answer_of(alone.call(keep=("P",))),
    }
    goal = {own: goals.NONLINEAR_LANES} if host_has("avx2") else {}
    others = {own: lambda: [alone]}
    return race("pendulum", ours, others, expected.__getitem__, goal, size.rounds)


def _on_one_thread(name: str, peers: list[str], settings: Settings) -> list[Record]:
    size, module = settings.size, problems.built(name).module
    problem = problems.many_series(name, size.series, size.rows_a_series)
    long = problems.one_series(name, size.rows).z
    ours = entry(module.filter_many, problem.z, keep=(), threads=1)
    alone = entry(module.filter, long, keep=())
    expected = {
        ours.steps: answer_of(module.filter_many(problem.z, keep=("P",))),
        alone.steps: answer_of(module.filter(long)),
    }
    own = "kfgen on one series"
    return race(
        name,
        ours,
        rivals(peers, "filter_many", problem, size) | {own: lambda: [alone]},
        expected.__getitem__,
        goals.MANY | ({own: goals.LANES} if host_has("avx2") else {}),
        size.rounds,
    )


def smooth(settings: Settings) -> Iterator[Record]:
    size, peers = settings.size, settings.peers_among("statsmodels")
    for name in settings.models_among(*goals.SMOOTH):
        problem = problems.one_series(name, size.rows)
        own = {"statsmodels": goals.Goal(goals.SMOOTH[name])}
        yield from _against(peers, "smooth", name, problem, own, size)


def smoothed_means(settings: Settings) -> Iterator[Record]:
    for name in settings.models_among("dense24", "dense50"):
        module = problems.built(name).module
        z = problems.one_series(name, settings.size.rows).z
        means = entry(module.smooth, z, keep=())
        alone = entry(module.filter, z, keep=())
        check(name, answer_of(means.call()), answer_of(module.smooth(z)))
        alone.call()
        calls = {"smooth": means.call, "filter": alone.call}
        seconds = take_turns(calls, settings.size.rounds).values()
        yield compared(name, "filtered means", *seconds, goals.SMOOTHED_MEANS)


def _stepping(live: Any, readings: list[np.ndarray | None]) -> Entry:
    def call() -> None:
        step = live.step
        for z in readings:
            step(z)

    return Entry(call, len(readings), lambda _: Answer(live.x[None], live.P[None]))


def live_step(settings: Settings) -> Iterator[Record]:
    size = settings.size
    for name in settings.models_among("cv4"):
        module = problems.built(name).module
        problem = problems.one_series(name, size.rows)
        yield from race(
            name,
            _stepping(module.Filter(), problem.readings(size.python_rows)),
            rivals(settings.peers_among(*goals.STEP), "step", problem, size),
            answers(module.filter, problem.z),
            goals.STEP,
            size.rounds,
        )


def steady_gain(settings: Settings) -> Iterator[Record]:
    size, own = settings.size, "kfgen's filter, whose covariance converges"
    for name in settings.models_among("dense12"):
        module = problems.built(name).module
        z = problems.one_series(name, size.rows, gaps=False).z
        call = functools.partial(module.filter, z, gain="steady", keep=())
        full = entry(module.filter, z)
        yield from race(
            name,
            # The two agree only once the full filter's gain has settled.
            Entry(call, len(z), lambda result: Answer(result.x[len(result.x) // 2 :])),
            {own: lambda full=full: [full]},
            answers(module.filter, z),
            {},
            size.rounds,
        )
