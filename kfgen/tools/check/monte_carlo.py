"""Checking a filter on simulated runs, where the truth is known."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfgen.model import AnyModel
from kfgen.tools.check import statistics
from kfgen.tools.check.report import Report
from kfgen.tools.check.scales import Rescaled, blame
from kfgen.tools.check.statistics import Finding, Statistic
from kfgen.tools.check.trials import Experiment, Trials, partial_errors
from kfgen.tools.loaded import loaded
from kfgen.tools.wording import assignments, listed

FEWEST_RUNS = 100
ONE_SIGMA = math.erf(math.sqrt(0.5))
# What a filter that is not exact may be off by: in variance, and in deviations of bias.
ALLOWANCE = 0.1


def _approximations(model: AnyModel, module: Any) -> list[str]:
    is_continuous = any(sensor.continuous for sensor in model.sensors)
    reasons = {
        "merges its modes": module.MODEL.modes,
        "is nonlinear": "x" in module.MODEL.uses.matrices and not module.MODEL.modes,
        "has bounds": any(own._bounds for own in model._models),
        "has a gate": any(sensor.gate for sensor in model.sensors),
        "wraps angles": model.angles or any(sensor.angles for sensor in model.sensors),
        "holds continuous readings over a step": is_continuous,
    }
    return [reason for reason, holds in reasons.items() if holds]


def _statistics(
    model: AnyModel, sums: Mapping[str, np.ndarray], allowance: float
) -> list[Statistic]:
    found = []
    if sums["rank"].any():
        found.append(statistics.nees_of_runs(sums["NEES"], sums["rank"], allowance))
    # A tenth more variance takes about 0.025 from the coverage.
    tests = (
        ("bias", "bias", 0.0, allowance),
        ("coverage", "covered", ONE_SIGMA, allowance / 4),
    )
    # A mixture is not a Gaussian, so its coverage is not known.
    for name, key, expected, slack in tests[: 1 if model._models[1:] else 2]:
        for state, totals, rows in zip(
            model._error_names, sums[key].T, sums["rows"].T, strict=True
        ):
            if rows.any():
                found.append(
                    statistics.mean_of_runs(name, state, totals, rows, expected, slack)
                )
    if "NIS" in sums and (readings := sums["readings"].sum()):
        for sensor, total in zip(model.sensors, sums["NIS"].sum(axis=0), strict=True):
            by_size = np.append(np.zeros(sensor.R.rows), readings)
            found.append(statistics.nis(sensor.name, total, by_size, None, allowance))
    return found


def _symptoms(findings: list[Finding]) -> list[str]:
    sentences = []
    flagged = [finding for finding in findings if finding.flagged]
    for finding in flagged:
        if finding.name == "NEES":
            mood = "overconfident" if finding.value > 1 else "too cautious"
            sentences.append(
                f"The filter is {mood}: its squared errors are {finding.value:.3g} "
                "times what P says."
            )
    for name, high, words in (
        ("bias", None, "The estimates of {} are biased."),
        ("coverage", False, "The errors of {} are larger than P says."),
        ("coverage", True, "The errors of {} are smaller than P says."),
        ("NIS", True, "The readings of {} surprise the filter more than they should."),
        ("NIS", False, "The readings of {} surprise the filter less than they should."),
    ):
        subjects = [
            f.subject
            for f in flagged
            if f.name == name and high in (None, f.value > f.expected)
        ]
        sentences += [words.format(listed(subjects))] if subjects else []
    return sentences


def check_simulated(
    model: AnyModel, plan: Experiment, form: str | None = None
) -> Report:
    """Bias, NEES, one-sigma coverage and NIS over independent runs."""
    if plan.runs < FEWEST_RUNS:
        raise ValueError(
            f"the bounds need at least {FEWEST_RUNS} runs, not {plan.runs}"
        )
    module = loaded(model, form=form)
    trials = Trials(model, module, plan)
    sums, notes = trials.sums(), trials.notes
    source = f"{plan.runs:,} simulated runs of {plan.rows:,} rows, seed {plan.seed}"
    if plan.truth:
        notes.append(f"The simulation has {assignments(plan.truth)}.")
    if trials.failures:
        failed = f"The filter failed in {trials.failures} of the runs.{trials.failure}"
        return Report(model.name, source, [], notes, [failed], flagged=True)

    if reasons := _approximations(model, module):
        notes.append(
            f"The filter is not exact, as it {' and '.join(reasons)}, so the bounds "
            f"allow a further {ALLOWANCE:.0%} of variance."
        )
    if not trials.is_sampled:
        notes.append("NIS has no meaning with a continuous sensor, and is left out.")
    counted = sums["rows"].sum(axis=0)
    if partial := [module.ERRORS[row] for row in partial_errors(model)]:
        notes.append(f"Left out, as not every mode has them: {listed(partial)}.")
    pairs = zip(module.ERRORS, counted, strict=True)
    if left_out := [name for name, has in pairs if not (has or name in partial)]:
        notes.append(f"Left out, with a variance of 0 or inf: {listed(left_out)}.")
    findings = statistics.judged(
        _statistics(model, sums, ALLOWANCE if reasons else 0.0)
    )
    if not findings:
        raise ValueError(
            f"nothing can be tested: every variance of {model.name} is 0 or inf"
        )
    squares = sums["squares"].sum(axis=0) / np.maximum(counted, 1)
    figures = {
        f"RMS error of {name}": float(square**0.5)
        for name, square, has in zip(module.ERRORS, squares, counted, strict=True)
        if has
    }
    if not any(finding.flagged for finding in findings):
        verdict = ["The filter is consistent: its errors are as large as it says."]
        return Report(model.name, source, findings, notes, verdict, False, {}, figures)

    scales = {}
    if plan.truth and trials.is_sampled:
        scales = Rescaled(model, form, findings).best_scales(trials.likelihood)
    verdict = [*_symptoms(findings), *blame(scales)]
    if not plan.truth:
        verdict.append(_own_fault(bool(reasons)))
    return Report(model.name, source, findings, notes, verdict, True, scales, figures)


def _own_fault(is_approximate: bool) -> str:
    cause = (
        "the filter's approximation. Try a smaller P0 or step, more iterations or "
        "substeps, a wider gate, or the other --method"
        if is_approximate
        else "chance (1 seed in 100) or rounding. Try another --seed, or --form sqrt"
    )
    return f"The runs come from the model itself, so the cause is {cause}."
