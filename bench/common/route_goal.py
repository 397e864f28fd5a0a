"""The goal for the automatic choice of route, which a suite measures and the report draws."""

FIXED_SECONDS = 0.3e-3
FIGURE = "(auto − 0.3 ms) ÷ best other"
LIMIT = 1.3
