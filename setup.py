"""Builds the CPU kernels. They are optional: if that fails, the install goes on without them."""

import itertools
import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FOLDER = "backends/kernels/c"
# Nothing like -ffast-math: the sums are compensated, and the floating-point mode is the caller's.
FLAGS = ["-std=gnu11", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# The bytes in a vector, and the flags. The module chooses among them at run time.
BASELINE = {"baseline": (16, [])}
X86 = {"avx2": (32, ["-mavx2", "-mfma"]), "avx512": (64, ["-mavx512f", "-mfma"])}
DTYPES = {"float32": (1, 0), "float64": (0, 0), "complex64": (1, 1), "complex128": (0, 1)}
IS_X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))


class BuildVariants(build_ext):
    """Compiles the one template for each instruction set and dtype."""

    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type != "unix":
            raise CompileError("the kernels need the vector extensions of GCC or Clang")
        sets = BASELINE | X86 if IS_X86 else BASELINE

        def compile_variant(names: tuple[str, str]) -> list[str]:
            (vector_bytes, flags), (is_single, is_complex) = sets[names[0]], DTYPES[names[1]]
            macros = {
                "VARIANT": "_".join(names),
                "VECTOR_BYTES": vector_bytes,
                "IS_SINGLE": is_single,
                "IS_COMPLEX": is_complex,
            }
            return self.compiler.compile(
                [f"{FOLDER}/variant.c"],
                output_dir=os.path.join(self.build_temp, *names),
                macros=list(macros.items()),
                extra_postargs=FLAGS + flags,
            )

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = pool.map(compile_variant, itertools.product(sets, DTYPES))
            extension.extra_objects = list(itertools.chain.from_iterable(objects))
        super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "blarank_backends.kernels._compiled",
            sources=[f"{FOLDER}/module.c", f"{FOLDER}/team.c"],
            depends=[f"{FOLDER}/variant.c", *sorted(glob(f"{FOLDER}/*.h"))],
            define_macros=[("HAS_X86_VARIANTS", None)] if IS_X86 else [],
            extra_compile_args=[*FLAGS, "-pthread"],
            extra_link_args=["-pthread"],
            libraries=["m"],
            py_limited_api=True,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildVariants},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
