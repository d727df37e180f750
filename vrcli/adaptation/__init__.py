"""This layer decides from pilot runs how a method should sample: its grids, its sizes and its variant.

There is one of each mechanism, and the methods in `estimators` share them: `bias` chooses grids, `allocation`
shares paths out, `growth` samples to a precision, and `race` compares candidates.
"""
