"""The benchmarks. Run ``python -m bench --help`` in a clone.

Each layer imports only from those after it: `cli`; `suites/` and `report/`; `paper/` and
`contests/`; `rivals/`; `measuring/`; `problems/`; `common/`.
"""
