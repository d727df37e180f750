"""These are the objects that `vrcli.load` leads to: a model, its plans and its sample paths.

The modules `model`, `plan` and `paths` are loaded with `vrcli`, so they import what they need when called.
"""
