"""The method `auto` chooses a scheme, grids, a sampling and a control variate from pilot runs.

`auto.py` tells the whole story. `pilot.py` and `forecast.py` choose the scheme and the levels, `base_race.py`
chooses how to sample the coarsest level, and `exercise.py` deals with optimal stopping.
"""
