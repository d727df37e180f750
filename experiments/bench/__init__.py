"""The parts of benchmark.py: a module for each section, and a `with_*` module for each contender.

Only pinned subprocesses import a `with_*` module, so no contender disturbs another's figures.
"""
