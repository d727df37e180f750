"""The method `auto` chooses a scheme, grids, a sampling and a control variate from pilot runs.

Start at `auto.py`. `candidates.py` lists the schemes, `pilot.py` and `forecast.py` choose one and its levels,
and `base_race.py` and `control_variate.py` choose how to sample the coarsest level. `rare_events.py` and
`exercise.py` hand two kinds of problem to other methods, and `explanation.py` words the choices for the user.
"""
