"""The experiments of Liu and Yu (arXiv:2508.07553), with their published figures beside ours.

The baselines and measures that only they use are here too. `suites.paper` runs them in order.
"""
