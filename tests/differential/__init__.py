"""The differential test: random configs, and their true values by code that shares nothing with vrmc.

`generator` draws a problem and `references` finds its values, by `simulator`, by `backward` or from the way
it was made. `trial` runs vrmc on it, and is the only module that imports it.
"""
