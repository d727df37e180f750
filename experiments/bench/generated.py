"""The same measures as in `coverage`, on random instances."""

from bench.cases import chosen
from bench.coverage import tabulate
from bench.families import FAMILIES, instances

# `auto` is tuned on seeds 1 and 2 of the generator. experiments/instances.py runs the first by default.
_SEED = 3


def measure(page, options):
    families = ["cev_absorbed"] if options.tiny else chosen(FAMILIES, options)
    page.text(
        f"The instances are those of seed {_SEED} of `experiments/bench/families`, {options.each} a family."
    )
    tabulate(page, options, instances(_SEED, options.each * len(families), families))
