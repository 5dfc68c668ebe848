"""The long mode: python -m tests.properties [-n SEEDS] [--first SEED] [-j JOBS] [kind ...]"""

import argparse
import faulthandler
import importlib
import sys
import time
import traceback
import warnings
from pathlib import Path

from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

KINDS = sorted(path.stem.removeprefix("test_") for path in Path(__file__).parent.glob("test_*.py"))
BATCH = 250
HANG = 120  # seconds on one problem, after which the process ends with a traceback


def run_batch(kind, seeds):
    """A line for each seed that fails, and the longest time with its seed."""
    check = importlib.import_module(f"tests.properties.test_{kind}").check
    failures, slowest = [], (0.0, 0)
    for seed in seeds:
        faulthandler.dump_traceback_later(HANG, exit=True)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                check(seed)
            except Exception as error:
                last = traceback.extract_tb(error.__traceback__)[-1]
                place = f"{Path(last.filename).name}:{last.lineno}"
                failures.append(f"{kind} {seed}: {place} {' '.join(repr(error).split())[:160]}")
        faulthandler.cancel_dump_traceback_later()
        slowest = max(slowest, (time.perf_counter() - start, seed))
    return failures, slowest


def main():
    parser = argparse.ArgumentParser(description="Check the properties on many random problems.")
    parser.add_argument("kinds", nargs="*", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("-n", "--seeds", type=int, default=20_000, help="problems of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("-j", "--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds, failed = range(options.first, options.first + options.seeds), False
    for kind in options.kinds:
        batches = (
            delayed(run_batch)(kind, seeds[at : at + BATCH]) for at in range(0, len(seeds), BATCH)
        )
        count, slowest = 0, (0.0, 0)
        for failures, slow in Parallel(options.jobs, return_as="generator")(batches):
            for failure in failures:
                print(failure, flush=True)
            count, slowest = count + len(failures), max(slowest, slow)
        print(
            f"{kind}: {count} of {len(seeds)} failed. The slowest was seed {slowest[1]}, "
            f"{slowest[0]:.2f} s.",
            flush=True,
        )
        failed = failed or count > 0
    return failed


if __name__ == "__main__":
    sys.exit(main())
