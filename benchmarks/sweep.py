"""The section that looks for slow inputs, among seeded pipelines."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace

from . import pipelines
from .contest import Contest
from .report import BLANK, Table, describe, dimensions, factor
from .results import Record, Records, Section
from .runner import Runner, staged

SHOWN = 10  # of the worst ratios
SLOW = 3  # times a peer's time
PATIENCE, PAUSE = 0.4, 0.03  # seconds. Enough to repeat a fit whose first call is mostly start-up.


def _lead_of_peer(contest: Contest) -> float | None:
    """Our time over that of the fastest right peer. It is too low if ours was stopped."""
    if contest.fastest is None or contest.ours.run.failure:
        return None
    return contest.ours.run.seconds / contest.peers[contest.fastest].run.seconds


def _trouble(contest: Contest) -> str | None:
    ours = contest.ours
    said = ours.run.failure or next(iter(ours.run.warnings), None)
    if said is not None:
        return "``" + textwrap.shorten(said.replace("`", ""), 110, placeholder=" ...") + "``"
    return None if ours.right else "stopped" if ours.run.timed_out else "no warning"


def _measure(runner: Runner) -> Iterator[tuple[str, Record]]:
    timing = replace(runner.timing, patience=PATIENCE, pause=min(PAUSE, runner.timing.pause))
    seeds = {
        pipelines.name_of(seed): seed for seed in range(runner.seed, runner.seed + runner.pipelines)
    }
    for name in runner.chosen(seeds):
        pipeline = pipelines.draw(seeds[name], runner.tiny)
        with staged(pipeline.data) as path:
            measured = runner.compare(
                name, pipeline.job, pipeline.data, path, timing, peers_must_win=True
            )
        contest, peer = measured.contest, measured.contest.fastest
        record = {
            "ours": [dimensions(measured.shape), describe(contest.ours)],
            "peer": [peer, describe(contest.peers[peer])] if peer else [BLANK, BLANK],
            "lead": _lead_of_peer(contest),
            "proven": contest.ours.right,
            "trouble": _trouble(contest),
        }
        yield name, record


def _tabulate(records: Records) -> list[Table]:
    leads = {name: record["lead"] for name, record in records.items() if (record["lead"] or 0) > 1}
    proven = sum(record["proven"] for record in records.values())
    slowest = Table(
        "sweep",
        f"Of {len(records)} pipelines, {proven} were proven to 1e-6. A right peer was faster on "
        f"{len(leads)}, and over {SLOW} times as fast on {sum(v > SLOW for v in leads.values())}. "
        "A pipeline is named by its fit, its features and its seed. These are the worst:",
        ["Pipeline", "Shape", "skminmax", "Fastest peer", "Its time", "Ratio"],
        lists_exceptions=bool(records),
    )
    for name in sorted(leads, key=leads.__getitem__, reverse=True)[:SHOWN]:
        slowest.add(name, *records[name]["ours"], *records[name]["peer"], factor(1 / leads[name]))
    rows = [[name, *r["ours"], r["trouble"]] for name, r in records.items() if r["trouble"]]
    note = f"Fits that warned, failed, were stopped or were not proven: {len(rows) or 'none'}."
    header = ["Pipeline", "Shape", "skminmax", "Why"]
    return [slowest, Table("sweep-warnings", note, header, rows, bool(records))]


SECTION = Section(_measure, _tabulate)
