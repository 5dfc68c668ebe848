"""The benchmark runs, and its judge cannot be fooled."""

import multiprocessing
import os
import sys
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

if sys.platform == "win32":
    pytest.skip("the benchmark forks its solvers", allow_module_level=True)

# The benchmarks are not installed. Last on the path, the checkout cannot shadow what is.
sys.path.append(str(Path(__file__).parents[2]))

from benchmarks import workloads
from benchmarks.__main__ import main
from benchmarks.contest import Contest, Outcome, first_array, staged
from benchmarks.isolation import PRELOADED, Run, Timing, measure
from benchmarks.ours import OURS
from benchmarks.peers import Peer, peers_for
from benchmarks.quality import Answer, Quality, assess
from benchmarks.report import Table, describe
from benchmarks.runner import Runner
from benchmarks.sections import SECTIONS, ratio_cells, speed
from benchmarks.workloads import WORKLOADS, Unavailable, load

ONCE = Timing(timeout=20, repeats=0, pause=0)
SQUARE = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
LINE = np.array([[-1.0], [0], [1]])
HALVES = np.array([0.5, 0.5])


# Each solver's process would otherwise import pytest anew.
multiprocessing.set_forkserver_preload([*PRELOADED, "pytest"])


def test_command_runs_every_section(tmp_path, capsys):
    plots = find_spec("matplotlib") is not None
    sections = ["all"] if plots else SECTIONS
    options = ["--tiny", "--repeats", "0", "--peers", "fastest", "--workloads", "reg-t*"]
    status = main([*sections, *options, "--output", str(tmp_path)])
    shown = capsys.readouterr().out
    assert status == 0, shown
    for table in ("speed", "cost", "peers", "rows", "threads", "neighbours", "memory"):
        assert "\nreg-tall " in (tmp_path / f"{table}.rst").read_text(encoding="utf-8")
        assert f"[{table}]" in shown
    assert "verdict only" in shown
    assert "iris 0 and 1" in shown
    assert " ".join(options[:-1]) in (tmp_path / "machine.rst").read_text(encoding="utf-8")
    if plots:
        assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_command_fails_when_ours_is_not_proven(monkeypatch, capsys):
    monkeypatch.setitem(OURS, "ball", uncertified)
    assert main(["--tiny", "--peers", "none", "--workloads", "ball-3d"]) == 1
    assert "ball-3d 1000 x 3, skminmax: unproven" in capsys.readouterr().out


@pytest.mark.parametrize("name", [name for name in WORKLOADS if WORKLOADS[name].target])
def test_ours_is_proven_and_the_peers_formulations_agree(name):
    try:
        data = load(name, tiny=True)
    except Unavailable as reason:
        pytest.skip(str(reason))
    problem = WORKLOADS[name].problem
    proof = assess(problem, data, OURS[problem](data))
    assert proof.gap <= 1e-6
    for label, peer in peers_for(name, problem, name == "svm-text").items():
        if not peer.installed:
            continue
        quality = assess(problem, data, peer.solve(problem, data))
        assert quality.value >= proof.bound - 1e-9 * proof.scale, label
        # LinearSVC penalises the intercept, so it solves a neighbouring problem.
        tolerance = 0.5 if label.startswith("LinearSVC") else 1e-3
        assert quality.excess(proof.bound) <= tolerance, label


@pytest.mark.parametrize("name", ["ball-embed", "svm-tall", "svm-text", "reg-poly", "game-tall"])
def test_workloads_scale_and_repeat(name):
    n, d = WORKLOADS[name].tiny_shape
    first, again = (first_array(load(name, 1, rows=3, columns=2, tiny=True)) for _ in range(2))
    assert first.shape == (3 * n, 2 * d)
    assert abs(first - again).max() == 0


def test_missing_images_are_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(workloads, "FASHION_DIRECTORY", tmp_path)
    workloads._read_idx.cache_clear()
    ratios, *_ = speed(Runner(ONCE, ["ball-fashion"], tiny=True))
    assert "unavailable: needs Debian's package dataset-fashion-mnist" in ratios.as_text()


@pytest.mark.parametrize(
    ("problem", "data", "optimal", "value"),
    [
        ("ball", SQUARE, Answer(np.zeros(2), 0, HALVES, np.array([0, 1])), 1),
        ("svm", (LINE, np.array([3, 7, 7])), Answer(np.array([2.0]), 1, HALVES, [0, 1]), -0.5),
        (
            "regression",
            (LINE, np.array([1.0, 0, 1])),
            Answer(np.zeros(1), 0.5, np.array([0.25, -0.5, 0.25])),
            0.5,
        ),
        ("game", np.array([[2.0, 0], [0, 2]]), Answer(HALVES, 0, HALVES), 1),
    ],
)
def test_quality_on_problems_solved_by_hand(problem, data, optimal, value):
    quality = assess(problem, data, optimal)
    assert (quality.value, quality.bound) == pytest.approx((value, value))
    rng = np.random.default_rng(0)
    for _ in range(20):
        point = optimal.point + rng.uniform(0.1, 0.2) * np.eye(len(optimal.point))[0]
        weights = 10 * rng.standard_normal(len(optimal.weights))
        spoiled = assess(problem, data, replace(optimal, point=point, weights=weights))
        assert spoiled.gap > 1e-3
        assert spoiled.bound <= value + 1e-12
    assert assess(problem, data, replace(optimal, point=optimal.point * np.nan)).gap == np.inf
    assert assess(problem, data, replace(optimal, weights=None)).gap == np.inf


def test_quality_of_witnesses_and_soft_margins():
    data = LINE, np.array([1, 0, 1])
    assert assess("overlap", data, Answer(None, weights=np.array([0.5, 1, 0.5]))).gap == 0
    assert assess("overlap", data, Answer(None, weights=np.array([0.6, 1, 0.4]))).gap > 0.1
    assert assess("overlap", data, Answer(np.zeros(1), 1 / 3)).gap < 1e-12
    assert assess("overlap", data, Answer(np.zeros(1), 0.0)).gap > 0.1


def centred(problem, X):
    return Answer(np.zeros(2))


def off_centre(problem, X):
    return Answer(np.array([0.002, 0]))


def misshapen(problem, X):
    return Answer(np.zeros(3))


def asleep(problem, X):
    time.sleep(60)


def raising(problem, X):
    raise MemoryError("no room")


def dying(problem, X):
    os._exit(3)


def uncertified(X):
    return Answer(X.mean(axis=0))


def weakly_proven(X):
    return Answer(np.zeros(2), weights=np.array([0.51, 0.49, 0, 0]))


def allocating(X):
    np.ones(50_000_000, np.uint8)


def test_wrong_answers_failures_and_time_outs_are_flagged():
    solvers = (off_centre, misshapen, raising, dying, centred, asleep)
    peers = {solve.__name__: Peer(solve, ("ball",), "numpy") for solve in solvers}
    peers["absent"] = Peer(centred, ("ball",), "no_such_package")
    with staged("ball", SQUARE) as arena:
        contest = Contest(arena.prove(weakly_proven, ONCE))
        assert list(arena.challenge(contest, peers, replace(ONCE, patience=0.3), 2)) == list(peers)
    shown = {name: describe(outcome) for name, outcome in contest.peers.items()}
    assert describe(contest.ours).startswith("unproven: gap 2.0e-04")
    assert shown["off_centre"].startswith("wrong by 2.0e-03")
    assert shown["misshapen"] == shown["raising"] == shown["dying"] == "failed"
    assert contest.peers["raising"].run.failure == "MemoryError: no room"
    assert "exit code 3" in contest.peers["dying"].run.failure
    assert shown["asleep"].startswith("stopped at")
    assert contest.peers["asleep"].run.seconds < ONCE.timeout
    assert shown["absent"] == "not installed"
    assert contest.fastest == "centred"
    assert ratio_cells(contest, 1e-9)[-1] == "MISSED"


def test_memory_is_counted_above_the_input():
    with staged("ball", np.ones((10_000, 500))) as arena:
        assert measure(allocating, arena.path, ONCE).memory == pytest.approx(50e6, rel=0.2)


def test_skminmax_is_imported_after_the_fork_and_so_keeps_its_threads():
    with staged("ball", "'skminmax' in __import__('sys').modules") as arena:
        assert measure(eval, arena.path, ONCE).result is False


def test_ratio_is_to_the_fastest_right_peer():
    contest = Contest(Outcome(Run(0.1), Quality(1, 1, 1), error=0))
    for name, seconds, value in (("wrong", 0.2, 1.01), ("slow", 3, 1), ("fast", 2, 1.0005)):
        contest.add(name, Outcome(Run(seconds), Quality(value, -np.inf, 1)))
    assert ratio_cells(contest, 15) == ["fast, 2.0 s", "20×", "≥ 15×", "met"]
    assert ratio_cells(contest, 25)[-1] == "MISSED"


def test_tables_are_restructured_text():
    table = Table("name", "A note.", ["Left", "Right"])
    table.add("a longer cell")
    rule = "=============  ====="
    lines = ["A note.", "", rule, "Left           Right", rule, "a longer cell  n/a", rule]
    assert table.as_rst().splitlines() == lines
