"""Builds every .pyx file of the package. The metadata is in setup.cfg.

The compiler is probed for each flag. If it has no OpenMP, the loops are built for one thread.
SKMINMAX_OPENMP=0 asks for that, and SKMINMAX_OPENMP=1 makes it an error.
"""

import os
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

PLAIN_PROGRAM = "int main(void) { return 0; }"
OPENMP_PROGRAM = """
#include <omp.h>
#ifndef _OPENMP
#error The flag was ignored.
#endif
int main(void)
{
    int sum = 0, most = 0;
#pragma omp parallel reduction(+ : sum)
    sum += omp_get_thread_num();
#pragma omp simd reduction(+ : sum) reduction(max : most)
    for (int i = 0; i < 8; i++) {
        sum += i;
        most = i > most ? i : most;
    }
    return sum < most;
}
"""

# Python's own flags ask for debug information, which slows the build, so -g0 turns it off.
# Never -ffast-math: the proofs rely on IEEE arithmetic.
GNU_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fopenmp-simd"]
MSVC_FLAGS = ["/O2", "/std:c11"]  # C11 for `restrict`

# Pairs of flags to compile and to link, in the order of preference.
GNU_OPENMP = [
    (["-fopenmp"], ["-fopenmp"]),
    (["-Xpreprocessor", "-fopenmp"], ["-lomp"]),  # Apple's Clang, with libomp installed
]
MSVC_OPENMP = [(["/openmp:experimental"], [])]  # plain /openmp rejects `omp simd`


class BuildWithProbe(build_ext):
    def build_extensions(self):
        is_msvc = self.compiler.compiler_type == "msvc"
        flags = MSVC_FLAGS if is_msvc else [f for f in GNU_FLAGS if self.builds([f], [])]
        # What the user has put in CFLAGS comes earlier on the command line, and should win.
        chosen = {flag[:2] for flag in os.environ.get("CFLAGS", "").split()} & {"-O", "-g"}
        flags = [flag for flag in flags if flag[:2] not in chosen]
        compiling, linking = self.openmp_flags(flags, MSVC_OPENMP if is_msvc else GNU_OPENMP)
        for extension in self.extensions:
            extension.extra_compile_args = flags + compiling
            extension.extra_link_args = linking
        self.parallel = self.parallel or 2  # an editable install would ignore it in setup.cfg
        super().build_extensions()

    def openmp_flags(self, flags, candidates):
        wanted = os.environ.get("SKMINMAX_OPENMP")
        for compiling, linking in [] if wanted == "0" else candidates:
            if self.builds(flags + compiling, linking, OPENMP_PROGRAM):
                return compiling, linking
        if wanted == "1":
            raise CompileError("SKMINMAX_OPENMP=1, but the C compiler cannot build with OpenMP.")
        print(
            "skminmax: building without OpenMP, so its compiled loops will use one thread. "
            "See 'Compilers' in doc/developing.rst.",
            file=sys.stderr,
        )
        return [], []

    def builds(self, compiling, linking, program=PLAIN_PROGRAM):
        """Whether the program compiles and links. It is not run, so this holds for cross builds."""
        with TemporaryDirectory() as folder, quiet():
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compiling)
                linking = os.environ.get("LDFLAGS", "").split() + linking
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
            except (CompileError, LinkError):
                return False
        return True


@contextmanager
def quiet():
    """The errors of a probe are expected, and would read as those of the build."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def extensions():
    for source in sorted(Path("skminmax").rglob("*.pyx")):
        headers = [path for kind in ("*.h", "*.px[di]") for path in source.parent.glob(kind)]
        yield Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            depends=sorted(path.as_posix() for path in headers),
        )


if __name__ == "__main__":
    setup(ext_modules=list(extensions()), cmdclass={"build_ext": BuildWithProbe})
