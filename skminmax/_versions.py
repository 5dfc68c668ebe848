"""What a bug report should say about the installation."""

import platform
import sys
from importlib.metadata import PackageNotFoundError, version

from ._solver.data.memory import available_memory
from ._solver.native import passes

__version__ = "0.1.0"

PACKAGES = ("numpy", "scipy", "scikit-learn", "joblib", "pandas", "dask", "distributed")


def show_versions() -> None:
    """Print the versions of skminmax and its dependencies, and how its loops were compiled.

    Put the output in a bug report. It names the compiler, tells whether the loops have OpenMP and
    how many threads they use, and which vector instructions they use on this processor.

    Examples
    --------
    >>> import skminmax
    >>> skminmax.show_versions()  # doctest: +SKIP
    """
    compiler, openmp, vectors = passes.build_information()
    facts = {
        "skminmax": __version__,
        "Python": " ".join(sys.version.split()),
        "system": platform.platform(),
        **{name: _version_of(name) for name in PACKAGES},
        "compiler": compiler,
        "OpenMP": f"yes ({openmp})" if openmp else "no",
        "threads": passes.thread_count(sys.maxsize),
        "vector instructions": vectors,
        "available memory": f"{available_memory() / 1e9:.1f} GB",
    }
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:>{width}}: {value}")


def _version_of(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
