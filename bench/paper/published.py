"""Figures from section 4 of Q. Liu and Y. Yu, "Efficient adaptive randomized algorithms for
fixed-threshold low-rank matrix approximation", arXiv:2508.07553.

The authors ran MATLAB R2012b on a 2.2 GHz Core i5 laptop. Times are in seconds, and None stands for
a figure that they omit.
"""

Figures = tuple[float | None, ...]

# Keyed by method, s₀ or b, and q. The paper repeats lansvd and larank, which have no q, beside
# each q. These are the runs beside q = 2.
SYNTHETIC_HEADINGS = ("Time", "Rank", "Orthogonality", "Range error", "Distance from A_k")
SyntheticFigures = dict[tuple[str, int | None, int | None], Figures]
TYPE_I: SyntheticFigures = {
    ("lansvd", 5, None): (0.078, 10, 4.28e-12, 3.95e-13, 1.00e-5),
    ("lansvd", 10, None): (0.062, 10, 1.69e-11, 4.01e-13, 1.00e-5),
    ("larank", None, None): (0.078, 10, 1.12e-15, 3.98e-13, 6.55e-15),
    ("blarank", 5, 1): (0.015, 10, 2.23e-15, 1.01e-6, 1.02e-10),
    ("blarank", 5, 2): (0.016, 10, 2.27e-15, 2.67e-10, 2.67e-14),
    ("blarank", 5, 3): (0.015, 10, 1.34e-15, 3.70e-13, 3.99e-15),
    ("blarank", 10, 1): (0.011, 10, 1.70e-15, 2.67e-6, 2.72e-10),
    ("blarank", 10, 2): (0.014, 10, 1.15e-15, 3.55e-11, 6.57e-15),
    ("blarank", 10, 3): (0.015, 10, 2.01e-15, 3.74e-13, 3.89e-15),
    ("sblarank", 5, 1): (0.017, 10, 1.49e-15, 3.45e-6, 3.46e-10),
    ("sblarank", 5, 2): (0.016, 10, 2.49e-15, 1.31e-10, 1.31e-14),
    ("sblarank", 5, 3): (0.016, 10, 1.33e-15, 3.77e-13, 3.90e-15),
    ("sblarank", 10, 1): (0.015, 10, 1.57e-15, 1.63e-6, 1.66e-10),
    ("sblarank", 10, 2): (0.015, 10, 2.23e-15, 9.78e-10, 9.79e-14),
    ("sblarank", 10, 3): (0.015, 10, 1.23e-15, 4.01e-13, 3.91e-15),
}
TYPE_II: SyntheticFigures = {
    ("lansvd", 10, None): (0.499, 20, 5.96e-11, 2.82e-9, 1.00e-9),
    ("lansvd", 20, None): (0.344, 20, 7.48e-11, 2.76e-9, 1.00e-9),
    ("larank", None, None): (27.65, 800, 78.00, 4.14e-6, 1.39e-4),
    ("blarank", 10, 1): (0.047, 22, 4.47e-15, 1.00, 8.59e-11),
    ("blarank", 10, 2): (0.082, 22, 3.02e-15, 1.00, 8.37e-11),
    ("blarank", 10, 3): (0.109, 24, 7.91e-15, 1.00, 8.30e-11),
    ("blarank", 20, 1): (0.047, 29, 4.45e-15, 1.00, 8.88e-11),
    ("blarank", 20, 2): (0.066, 24, 9.88e-15, 1.00, 8.63e-11),
    # As printed, though five vectors too many should leave a distance near 1e-10.
    ("blarank", 20, 3): (0.078, 25, 7.62e-15, 1.00, 1.80e-14),
    ("sblarank", 10, 1): (0.063, 20, 5.89e-15, 9.63e-7, 1.74e-14),
    ("sblarank", 10, 2): (0.069, 20, 4.55e-15, 7.97e-8, 2.58e-15),
    ("sblarank", 10, 3): (0.112, 20, 5.57e-15, 9.91e-7, 4.35e-15),
    ("sblarank", 20, 1): (0.031, 20, 5.96e-15, 8.46e-6, 2.47e-13),
    ("sblarank", 20, 2): (0.056, 20, 2.10e-15, 2.75e-9, 2.41e-15),
    ("sblarank", 20, 3): (0.094, 20, 1.84e-15, 1.72e-9, 1.24e-15),
}

# Keyed by θ/‖A‖₂ and method. Of the two runs of larank at each threshold, these are the first.
CRANFIELD_HEADINGS = ("Time", "Rank", "Relative error")
CRANFIELD: dict[tuple[float, str], Figures] = {
    (0.2, "exact"): (None, 25, 0.1949),
    (0.2, "larank"): (2.892, 24, 0.210),
    (0.2, "sblarank, b=10, q=2"): (0.172, 19, 0.244),
    (0.2, "sblarank, b=10, q=3"): (0.327, 24, 0.204),
    (0.2, "sblarank, b=20, q=2"): (0.202, 26, 0.197),
    (0.2, "sblarank, b=20, q=3"): (0.265, 25, 0.196),
    (0.1, "exact"): (None, 70, 0.0995),
    (0.1, "larank"): (9.346, 71, 0.102),
    (0.1, "sblarank, b=10, q=2"): (0.685, 68, 0.121),
    (0.1, "sblarank, b=10, q=3"): (0.734, 68, 0.115),
    (0.1, "sblarank, b=20, q=2"): (0.406, 70, 0.107),
    (0.1, "sblarank, b=20, q=3"): (0.640, 70, 0.103),
}

MANDRILL_HEADINGS = ("Time", "Rank", "Relative error", "Compression")
MANDRILL: dict[tuple[float, str], Figures] = {
    (0.05, "exact"): (0.4, 9, 4.52e-2, None),
    (0.05, "larank"): (0.19, None, 5.80e-2, 54.9),
    (0.05, "sblarank, b=10, q=2"): (0.05, None, 4.65e-2, 38.4),
    (0.02, "exact"): (0.4, 50, 1.98e-2, None),
    (0.02, "larank"): (1.51, None, 2.03e-2, 7.7),
    (0.02, "sblarank, b=10, q=2"): (0.09, None, 2.27e-2, 8.2),
}

BACKGROUND_HEADINGS = ("Time", "Iterations", "Residual")
BACKGROUND: dict[str, Figures] = {
    "full SVD": (57.76, 28, 8.21e-5),
    "lansvd": (120.51, 30, 8.14e-5),
    "sblarank": (21.65, 58, 8.45e-5),
}
