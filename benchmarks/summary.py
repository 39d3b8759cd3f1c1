"""The few figures that open the page and the README: the headlines and the losses."""

from collections.abc import Iterator, Mapping

from benchmarks.contest import Record
from benchmarks.tables import duration, measured, number, table

Results = Mapping[str, list[Record]]
"""The records of each section."""

# A job in a reader's words, with its section and its case.
HEADLINES = (
    ("A tracker, 4 states", "single", "cv4"),
    ("A turning car with radar, 5 states", "single", "ctrv"),
    ("An INS with a quaternion, 16 states", "ins", "ins16"),
    ("A dense model, 24 states", "single", "dense24"),
    ("Smoothing the tracker", "smooth", "cv4"),
    ("A live step from Python", "step", "cv4"),
    ("Fitting trend and season", "fit", "trend with 12 seasons, from parts, 300 rows"),
)
RIVALS = {
    "numpy": "numpy loop",
    "filterpy": "filterpy",
    "statsmodels": "statsmodels",
    "Eigen": "C++ Eigen",
}
# The sections in which the rival is another way to do the same job.
CONTESTS = ("single", "whole", "short", "ins", "methods", "smooth", "step", "fit")
LEVEL = 1.2  # A lead below this is within the noise between runs.


def headlines(results: Results) -> str:
    rows = []
    for job, section, case in HEADLINES:
        own = [r for r in measured(results.get(section, [])) if r["case"] == case]
        ratios = {r["rival"]: f"{number(r['ratio']['median'])}x" for r in own}
        if own:
            time = duration(own[0]["kfgen_seconds"])
            time += " a fit" if section == "fit" else " a step"
            rows.append([job, time, *(ratios.get(name, "") for name in RIVALS)])
    return table(["job", "kfgen", *RIVALS.values()], rows)


def _losses(results: Results) -> Iterator[str]:
    cold = {
        r["case"].removesuffix(", cold"): r["kfgen_seconds"]
        for r in results.get("startup", [])
        if r["case"].endswith(", cold")
    }
    if cold:
        slowest = max(cold, key=cold.__getitem__)
        yield (
            f"The first call compiles. That takes from {duration(min(cold.values()))} "
            f"to {duration(cold[slowest])} ({slowest}), so numpy is quicker for a "
            "small job that runs once. Later processes read a cache."
        )
    for section in CONTESTS:
        for r in measured(results.get(section, [])):
            if (ratio := r["ratio"]["median"]) < LEVEL:
                verdict = "is slower than" if ratio < 1 else "is only level with"
                yield f"{r['case']} {verdict} {r['rival']}: {number(ratio)}x."
    board = measured(results.get("board", []))
    for place, cost in enumerate(("instructions", "flash", "stack")):
        ratios = {
            r["case"]: r["kfgen"][place] / r["theirs"][place]
            for r in board
            if r["kfgen"][place] > r["theirs"][place] > 0
        }
        if ratios:
            yield (
                f"On a Cortex-M4F, it takes up to {max(ratios.values()):.1f} times "
                f"the {cost} of plain C loops ({', '.join(ratios)})."
            )


def losses(results: Results) -> str:
    return "\n".join(f"- {loss}" for loss in _losses(results))
