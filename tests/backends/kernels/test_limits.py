"""Which threads the kernels may borrow, how many, and their scratch memory."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from blarank_backends import _crews

SOURCES = Path(__file__).parents[3] / "backends" / "kernels" / "c"


@pytest.fixture
def blas(monkeypatch):
    """Return the functions of a pretended BLAS, by name, to be filled in."""
    functions = {}
    monkeypatch.setattr(_crews, "_function", lambda path, name: functions.get(name))
    monkeypatch.setattr(_crews, "_numpy_blas", _crews._numpy_blas.__wrapped__)
    return functions


@pytest.mark.parametrize(
    ("config", "lends"),
    [
        (b"OpenBLAS 0.3.7 DYNAMIC_ARCH Haswell", True),
        (b"OpenBLAS 0.3.28.dev Haswell", True),
        (b"OpenBLAS 0.3.31.188.0  USE64BITINT Haswell", True),
        (b"OpenBLAS 0.3.34 Haswell", True),
        (b"OpenBLAS 0.3.6 Haswell", False),
        (b"OpenBLAS 0.3.35 Haswell", False),
        (b"OpenBLAS 0.3.100 Haswell", False),
        (b"OpenBLAS 0.4.10 Haswell", False),
        (b"DYNAMIC_ARCH Haswell", False),
        (None, False),
    ],
)
def test_only_a_known_openblas_lends_its_threads(blas, config, lends):
    blas |= {"openblas_get_num_threads": lambda: 3, "openblas_get_parallel": lambda: 1}
    blas |= {"gotoblas_pthread": 4096, "openblas_get_config": config and (lambda: config)}
    assert _crews.numpy_crew() == _crews.Crew(3, openblas=4096 if lends else 0)


@pytest.mark.parametrize("variable", ["VECLIB_MAXIMUM_THREADS", "BLIS_NUM_THREADS"])
def test_the_limit_of_a_blas_that_cannot_be_asked(blas, monkeypatch, variable):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(8), raising=False)
    for name in [name for name in os.environ if "THREADS" in name]:
        monkeypatch.delenv(name)
    assert _crews.numpy_crew().threads == 8
    monkeypatch.setenv(variable, "3")
    assert _crews.numpy_crew().threads == 3


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_scratch_memory_takes_any_number_of_claims(tmp_path):
    source, program = tmp_path / "claims.c", tmp_path / "claims"
    source.write_text("""
#include "vectors.h"
int main(void) {
    Scratch scratch = {0};
    for (int bytes = 0; bytes < 100; bytes++) {
        char *memory = claim(&scratch, bytes);
        if (scratch.has_failed || (uintptr_t)memory % 64) return 1;
        memset(memory, 255, (size_t)bytes);
    }
    return release(&scratch);
}
""")
    macros = ["-DIS_SINGLE=0", "-DIS_COMPLEX=0", "-DVECTOR_BYTES=16"]
    subprocess.run(["cc", *macros, "-I", SOURCES, source, "-o", program], check=True)
    # A sanitizer's runtime that the tests preload is not meant for this program.
    assert subprocess.run([program], env={}).returncode == 0
