"""Check the calls that the stand-in recorded (JSON on standard input) against the real CuPy."""

import ast
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import cupy
import cupyx.scipy.sparse


def find(name):
    if name != "cupyx.scipy.linalg.solve_triangular":
        return pkgutil.resolve_name(name)
    # Its module needs cuBLAS to import, so rebuild the signature from the source.
    path = Path(cupyx.__file__).parent / "scipy" / "linalg" / "_solve_triangular.py"
    (node,) = (n for n in ast.parse(path.read_text()).body if isinstance(n, ast.FunctionDef))
    return eval(f"lambda {ast.unparse(node.args)}: None")


def main():
    request = json.load(sys.stdin)
    mismatches, bound = [], []
    for name, positional, keywords in request["calls"]:
        try:
            function = find(name)
            if isinstance(function, cupy.ufunc):
                assert (positional, keywords) == (function.nin, [])
                continue
            # Methods were recorded without their instance.
            positional += name.split(".")[-2][0].isupper()
            inspect.signature(function).bind(*[None] * positional, **dict.fromkeys(keywords))
            bound.append(name)
        except (AssertionError, AttributeError, TypeError):
            mismatches.append(name)
        except ValueError:
            # Compiled without a signature: that it exists is all we can tell.
            continue

    for member in request["members"]:
        owner, _, name = member.rpartition(":")
        is_set_per_matrix = name in ("data", "indices", "indptr")
        if not (
            is_set_per_matrix
            or hasattr(cupyx.scipy.sparse.csr_matrix if owner else cupy.ndarray, name)
        ):
            mismatches.append(member)
    print(json.dumps({"mismatches": mismatches, "bound": bound}))


main()
