"""Records as Markdown."""

from collections.abc import Iterable, Sequence

from benchmarks.contest import Record


def number(value: float) -> str:
    """To three significant figures."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def _nanoseconds(seconds: float | None) -> str:
    return "" if seconds is None else number(seconds * 1e9)


def duration(seconds: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= scale:
            return f"{number(seconds / scale)} {unit}"
    return f"{_nanoseconds(seconds)} ns"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    return text if len(lines) > 2 else ""


def _paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def measured(records: list[Record]) -> list[Record]:
    return [record for record in records if "skipped" not in record]


def _skips(records: list[Record]) -> str:
    cases: dict[tuple[str, str], list[str]] = {}
    for record in records:
        if "skipped" in record:
            key = record["rival"], record["skipped"]
            cases.setdefault(key, []).append(record["case"])
    return "\n".join(
        f"- Skipped {rival} on {', '.join(names)}: {reason}."
        for (rival, reason), names in cases.items()
    )


def comparisons(records: list[Record]) -> str:
    timed = measured(records)
    ratio = timed[0]["ratio_is"] if timed else "ratio"
    header = ["case", "against", "kfgen", "the other", ratio]
    rows = (
        [
            r["case"],
            r["rival"] + (f" ({r['setting']})" if r.get("setting") else ""),
            duration(r["kfgen_seconds"]),
            duration(r["rival_seconds"]),
            number(r["ratio"]["median"]),
        ]
        for r in timed
    )
    return _paragraphs(table(header, rows), _skips(records))


def one_series(records: list[Record]) -> str:
    timed = measured(records)
    rivals = list(dict.fromkeys(record["rival"] for record in timed))
    cases: dict[str, dict[str, str]] = {}
    for record in timed:
        cells = cases.setdefault(record["case"], {})
        cells["kfgen"] = _nanoseconds(record["kfgen_seconds"])
        cells[record["rival"]] = number(record["ratio"]["median"])
    rows = (
        [case, *(cells.get(name, "") for name in ("kfgen", *rivals))]
        for case, cells in cases.items()
    )
    return _paragraphs(
        "![The time of a step in kfgen and in each peer](speed.png)",
        "How many times faster kfgen is.",
        table(["model", "kfgen, ns a step", *rivals], rows),
        _skips(records),
    )


def memory(records: list[Record]) -> str:
    header = ["case", "results", "peak beyond the results"]
    rows = (
        [
            r["case"],
            *(
                f"{r['small'][key]:,}, then {r['large'][key]:,}"
                for key in ("results", "extra")
            ),
        ]
        for r in records
    )
    return _paragraphs(
        "Bytes for a job, and then for one ten times its size.",
        table(header, rows),
    )


def board(records: list[Record]) -> str:
    header = ["case", "instructions", "bytes of flash", "bytes of stack"]
    rows = (
        [r["case"], *map("{:,} / {:,}".format, r["kfgen"], r["theirs"])]
        for r in measured(records)
    )
    return _paragraphs(
        "One predict and one update in float32: kfgen / plain C loops.",
        table(header, rows),
        _skips(records),
    )


def sweep(records: list[Record]) -> str:
    def time(record: Record, name: str) -> str:
        text = _nanoseconds(record["seconds"].get(name))
        return f"**{text}**" if name == record["lowering"] else text

    header = ["model", "states", "operations", "unrolled", "looped", "numpy loop"]
    rows = (
        [r["family"], r["states"], f"{r['operations']:,}"]
        + [time(r, name) for name in ("unrolled", "looped", "numpy")]
        for r in records
    )
    return _paragraphs(
        "![Time a step against the number of states](sweep.png)",
        "Nanoseconds a step, with one measured component to four states. The sparse "
        "models have a tridiagonal F. The lowering that kfgen chooses is in bold.",
        table(header, rows),
    )


def _machine(seconds: dict[str, float]) -> str:
    latencies = [
        [f"latency of {name.replace('_', '-')}", duration(seconds[name])]
        for name in ("add", "multiply", "multiply_add", "divide")
    ]
    rates = [
        [label, f"{number(1e-9 / seconds[name])} {unit}"]
        for name, label, unit in (
            ("scalar_throughput", "scalar multiply-adds", "a ns"),
            ("vector_throughput", "SIMD multiply-adds, counting each lane", "a ns"),
            ("write", "writing to main memory", "GB/s"),
            ("new", "writing to newly allocated memory", "GB/s"),
        )
    ]
    return table(["one core", "measured"], latencies + rates)


def limits(records: list[Record]) -> str:
    if not measured(records):
        return _skips(records)
    machine, *models = records
    header = ["model", "lowering", "kfgen", "latency", "throughput", "memory"]
    header += ["bound by", "times the bound", "scalar throughput", "new memory"]
    rows = (
        [
            r["case"],
            r["lowering"],
            *map(_nanoseconds, (r["kfgen_seconds"], *r["bound_seconds"].values())),
            r["applies"],
            number(r["distance"]),
            *map(_nanoseconds, (r["scalar_seconds"], r["new_memory_seconds"])),
        ]
        for r in models
    )
    return _paragraphs(
        _machine(machine["seconds"]),
        "Nanoseconds a step. *Latency* is the chain of dependent operations from one "
        "covariance to the next, without the model's own functions. For unrolled code "
        "it is read from the graph; for loops it is estimated, with each sum as a "
        "tree. *Throughput* fuses every two operations and fills every SIMD lane. "
        "*Memory* is the time to fill a mapped array the size of the results. The last "
        "two columns are the same bounds without SIMD, and for a new array.",
        table(header, rows),
    )


def features(records: list[Record]) -> str:
    levels = ["native", "AVX2", "SSE2"]
    rows = (
        [
            r["case"],
            *(_nanoseconds(r["seconds"].get(level)) for level in levels),
            f"{max(r['differences'].values(), default=0):.0e}",
        ]
        for r in measured(records)
    )
    return _paragraphs(
        "Nanoseconds a step. Each column is a process of its own, so they did not take "
        "turns. The difference from the native answer is in standard deviations.",
        table(["case", *levels, "largest difference"], rows),
        _skips(records),
    )
