"""The direct route: the whole spectrum, from AᴴA or from A itself. Start at `route`.

`shrinker` thresholds and differentiates in closed form from that spectrum.
"""
