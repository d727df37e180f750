"""The derivatives that `wrt` asks for are sampled after the outputs, on paths of their own.

`continuity` decides which inputs are pathwise, and a `recipe` writes every derivative as a sum of values and
pathwise derivatives at shifted inputs. The `terms` of a multilevel `sample` simulate those, a `reading` gives
their errors, and `growth` enlarges the sample. A `plan` repeats it at other values.
"""
