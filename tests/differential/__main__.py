"""Prints a seed's problem as a config, with its ε and its true values: `python -m differential SEED`."""

import sys

import yaml

from differential import generator, references
from differential.language import NoReference

problem = generator.problem(int(sys.argv[1]))
print(f"# Tags: {', '.join(problem.tags)}")
try:
    known = references.cached(problem)
    print(
        f"# Uncertainty of the reference: {', '.join(f'{each.uncertainty:.2g}' for each in known.values())}"
    )
    values = {name: each.value for name, each in known.items()}
    study = {"reference": values, "epsilon": references.epsilon(problem, known)}
except NoReference as reason:
    print(f"# No reference: {reason}")
    study = {}
print(yaml.safe_dump(problem.config | study, sort_keys=False, default_flow_style=None, width=10_000), end="")
