"""The sections, each with how it is run and how it is shown."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks import tables
from benchmarks.contest import Record
from benchmarks.sections import (
    features,
    fitting,
    limits,
    methods,
    navigation,
    scaling,
    speed,
    startup,
    sweep,
    targets,
)
from benchmarks.settings import Settings


class Section(NamedTuple):
    title: str
    run: Callable[[Settings], Iterator[Record]]
    show: Callable[[list[Record]], str] = tables.comparisons


SECTIONS = {
    "single": Section("One series", speed.one_series, tables.one_series),
    "whole": Section("One series with no gaps", speed.no_gaps),
    "short": Section("A series of 100 rows", speed.short_series),
    "ins": Section("An INS with a rotation", navigation.ins),
    "methods": Section("The unscented filter and the IMM", methods.methods),
    "many": Section("Many series, means only", speed.many_series),
    "shared": Section("One covariance for all, means only", speed.shared_covariance),
    "smooth": Section("Smoothing", speed.smooth),
    "means": Section("Smoothing, means only", speed.smoothed_means),
    "step": Section("A live step from Python", speed.live_step),
    "steady": Section("The steady gain, means only", speed.steady_gain),
    "fit": Section("A warm fit", fitting.fit),
    "gradient": Section("The likelihood with its gradient", fitting.gradient),
    "minimal": Section("The minimal target", targets.minimal),
    "board": Section("The C target on a Cortex-M4F", targets.board, tables.board),
    "startup": Section("Start-up, in whole processes", startup.startup),
    "command": Section("The command, in whole processes", startup.command),
    "scaling": Section("Ten times the rows, series or sensors", scaling.time_scaling),
    "memory": Section("Memory", scaling.memory, tables.memory),
    "sweep": Section("From 1 to 100 states", sweep.sweep, tables.sweep),
    "limits": Section("The limits of the CPU", limits.limits, tables.limits),
    "features": Section("With fewer CPU features", features.features, tables.features),
}
# For work on the compiler: printed and saved, but not on the page.
UNLISTED = ("limits", "features")
