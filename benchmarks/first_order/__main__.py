"""Run with ``python -m benchmarks.first_order``. It needs Fashion-MNIST and 3 GB of memory."""

import argparse

from ..report import machine
from ..workloads import Unavailable
from .sections import SECTIONS, Options


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_order", description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--seconds", type=float, default=10.0, help="the cap on each run")
    parser.add_argument("--seeds", type=int, default=5, help="runs of ours to take the median of")
    parser.add_argument("--tiny", action="store_true", help="small generated inputs, as a check")
    parser.add_argument("--rst", action="store_true", help="write the tables as reStructuredText")
    given = parser.parse_args(arguments)
    options = Options(given.tiny, given.seconds, 1 if given.tiny else given.seeds)
    print(machine(), end="\n\n")
    for name in given.sections:
        try:
            table = SECTIONS[name](options)
        except Unavailable as error:
            print(f"[{name}]\nSkipped: {error}", end="\n\n")
        else:
            print(table.as_rst() if given.rst else table.as_text(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
