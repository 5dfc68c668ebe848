"""The sections that time each job: beside its peers, and beside another checkout."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from statistics import geometric_mean

from .contest import Contest, Outcome
from .datasets import Unavailable
from .jobs import GROUPS, JOBS, WORKING_SET_JOBS
from .report import BLANK, Table, describe, dimensions, factor, megabytes, rounded
from .results import Record, Records, Section
from .runner import Case, Runner

RIVAL_HEADER = ["Fastest peer", "Its time", "Ratio"]
TURNS = 3  # that two checkouts take, so that a slow spell of the machine hits both
IN_BOTH_CHECKOUTS = [
    *WORKING_SET_JOBS,
    *("iris", "svm-fashion-overlap", "verdict/svm-fashion-overlap", "soft-ball/strays"),
    *GROUPS["smooth"].jobs,
]


@contextmanager
def if_available(name: str) -> Iterator[None]:
    try:
        yield
    except Unavailable as reason:
        print(f"{name}: skipped ({reason})", file=sys.stderr, flush=True)


def time_ratio(top: Outcome, bottom: Outcome) -> float | None:
    return top.run.seconds / bottom.run.seconds if top.right and bottom.right else None


def passes_of(outcome: Outcome) -> float | None:
    return outcome.run.result.passes if outcome.run.result else None


def rival_cells(contest: Contest) -> list[str]:
    """Name the fastest peer, and give its time, and that over ours if ours is proven."""
    if contest.rival is None:
        return [BLANK] * 3
    rival = contest.peers[contest.rival]
    ratio = factor(rival.run.seconds / contest.ours.run.seconds)
    ratio = f"over {ratio}" if rival.run.timed_out else ratio
    return [contest.rival, describe(rival), ratio if contest.ours.right else BLANK]


def _peer_cell(outcome: Outcome) -> str:
    return describe(outcome) + (f", {megabytes(outcome.run.memory)}" if outcome.right else "")


def _measure_speed(runner: Runner) -> Iterator[tuple[str, Record]]:
    for name in runner.chosen(JOBS):
        with if_available(name):
            measured = runner.run(Case(name), with_peers=True)
            ours, peers = measured.ours, measured.contest.peers
            products = ours.run.seconds / measured.product_seconds
            cost = [f"{ours.error:.0e}", rounded(passes_of(ours)), rounded(products)]
            record = {
                "seconds": ours.run.seconds if ours.right else None,
                "speed": [
                    dimensions(measured.shape),
                    describe(ours),
                    *rival_cells(measured.contest),
                ],
                "cost": [*cost, megabytes(ours.run.memory)] if ours.quality else [],
                "peers": {peer: _peer_cell(outcome) for peer, outcome in peers.items()},
            }
            yield name, record


def _tabulate_speed(records: Records) -> list[Table]:
    costs = Table(
        "cost",
        "The gap is recomputed from the certificate. Passes are rows read, divided by their "
        "number. Products is our time in units of one matrix-vector product with the input. "
        "Memory is the rise of the peak resident size during the call.",
        ["Job", "Gap", "Passes", "Products", "Memory"],
    )
    peers = Table(
        "peers",
        "Each peer that was run, with its time and its peak memory above the input.",
        ["Job", "Peer", "Result"],
    )
    tables = []
    for title, group in GROUPS.items():
        tables.append(Table(title, group.note, ["Job", "Shape", "skminmax", *RIVAL_HEADER]))
        for name in filter(records.__contains__, group.jobs):
            tables[-1].add(name, *records[name]["speed"])
            costs.add(name, *records[name]["cost"])
            for peer, cell in records[name]["peers"].items():
                peers.add(name, peer, cell)
    return [*tables, costs, peers]


def _measure_checkout(runner: Runner) -> Iterator[tuple[str, Record]]:
    for name in runner.chosen(IN_BOTH_CHECKOUTS, JOBS):
        with if_available(name):
            cases = [Case(name, checkout=checkout) for checkout in (runner.against, None)]
            turns = [[runner.run(case, again=True).ours for case in cases] for _ in range(TURNS)]
            other, ours = (
                min(each, key=attrgetter("run.seconds")) for each in zip(*turns, strict=True)
            )
            memory = [megabytes(outcome.run.memory) for outcome in (other, ours)]
            ratio = time_ratio(other, ours)
            cells = [describe(other), describe(ours), f"{ratio:.2f}×" if ratio else BLANK, *memory]
            yield name, {"ratio": ratio, "cells": cells}


def _tabulate_checkout(records: Records) -> list[Table]:
    note = "Another checkout's time over that of this one, and the peak memory of each."
    ratios = [records[name]["ratio"] for name in WORKING_SET_JOBS if name in records]
    if ratios and all(ratios):
        note += f" The geometric mean of the first {len(ratios)} is {geometric_mean(ratios):.2f}."
    header = ["Job", "Other", "This one", "Ratio", "Other's memory", "This one's"]
    rows = [[name, *records[name]["cells"]] for name in records]
    return [Table("checkout", note, header, rows)]


SPEED = Section(_measure_speed, _tabulate_speed)
CHECKOUT = Section(_measure_checkout, _tabulate_checkout)
