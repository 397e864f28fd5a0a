"""Races of this library against its rivals on one problem, with each answer judged.

A race that several suites hold belongs here. The suites choose the problems.
"""
