"""Milstein and Tretyakov's Tables 1 to 3 and their three time savings, at the paper's sizes."""

import statistics

from common import Page, parsed, parser, problem_of
from threadpoolctl import threadpool_limits

from vrcli.config import load_study
from vrcli.estimators import Run
from vrcli.kernels.streams import Stream

TABLE_1 = {
    10**3: ("9.67 ± 0.85", "9.993 ± 0.045", "9.999 ± 0.101"),
    10**4: ("9.92 ± 0.28", "9.9970 ± 0.0058", "9.999 ± 0.012"),
    10**5: ("9.970 ± 0.089", "10.0000 ± 0.0003", "10.0014 ± 0.0014"),
}
TRAINING = (0, 10**3, 10**4, 10**5)
# By the quartic coefficient: the title, then two standard errors for each M and each of TRAINING.
OSCILLATORS = {
    0: (
        "Table 2: harmonic oscillators",
        {
            10**3: (4.0e-2, 2.6e-2),
            10**4: (1.2e-2, 7.8e-3, 2.3e-3),
            10**5: (3.9e-3, 2.3e-3, 7.9e-4, 2.5e-4),
            10**6: (1.2e-3, 8.2e-4, 2.4e-4, 7e-5),
        },
    ),
    0.5: (
        "Table 3: anharmonic oscillators",
        {
            10**3: (3.3e-2, 2.3e-2),
            10**4: (1.1e-2, 7.4e-3, 3.0e-3),
            10**5: (3.5e-3, 2.4e-3, 9.5e-4, 6.7e-4),
            10**6: (1.1e-3, 7.4e-4, 2.9e-4, 2.2e-4),
        },
    ),
}
RING, BINARY = {"start": 2, "refit_every": 2}, {"start": 0.01, "refit_every": 5}
# The problem, its steps, smc's paths, the paper's saving and options, and ours for the same error.
SAVINGS = {
    "Harmonic": (
        ("oscillators", {"a": 0}, 500, 1.4e6, 8),
        RING | {"training_paths": 2e4, "paths": 3e4},
        {"start": 4, "training_steps": 50, "refit_every": 10, "training_paths": 2e4, "paths": 2e4},
    ),
    "Anharmonic": (
        ("oscillators", {"a": 0.5}, 500, 1e6, 4),
        RING | {"training_paths": 2.5e4, "paths": 5.5e4},
        {"start": 4, "training_steps": 100, "refit_every": 10, "training_paths": 1.5e4, "paths": 5e4},
    ),
    "Binary option": (
        ("binary_option", {}, 3000, 5e5, 3),
        BINARY | {"training_paths": 4e4, "paths": 4e4},
        {"start": 0.01, "training_steps": 100, "refit_every": 15, "training_paths": 2e4, "paths": 4e4},
    ),
}


class Solver:
    def __init__(self, tiny):
        self.scale = 0.01 if tiny else 1

    def __call__(self, name, parameters, seed=0, **options):
        """With the shipped config's scheme and basis. It is `smc` if there are no training paths."""
        sizes = {key: options.pop(key, 0) * self.scale for key in ("paths", "training_paths")}
        if sizes["training_paths"]:
            block = {"method": "milstein_tretyakov", **options, **sizes}
        else:
            block = {"method": "smc", "steps": options["steps"], "paths": sizes["paths"]}
        changes = [f"parameters.{key}={value}" for key, value in parameters.items()]
        cell = load_study(problem_of(name) | {"estimators": {"this": block}}, changes).cells[0]
        return cell.estimator.execute(Run(cell.problem, None, Stream(f"{name} {block} {seed}")))


def shown(result):
    return f"{result.estimate:.4f} ± {2 * result.stderr:.4f}"


def heat(page, solve):
    methods = [("value", 0, 0), ("pathwise", 1, 1), ("value", 2, 1)]
    rows = []
    for paths, published in TABLE_1.items():
        rows.append([f"{paths:,}"])
        for (gradient, degree, trained), theirs in zip(methods, published, strict=True):
            options = {"gradient": gradient, "basis": {"kind": "polynomial", "degree": degree}}
            ours = solve("heat", {}, steps=100, paths=paths, training_paths=trained * paths, **options)
            rows[-1] += [theirs, shown(ours)]
    header = ["M", "Plain, paper", "vrmc", "`pathwise`, paper", "vrmc", "`value`, paper", "vrmc"]
    page.table("Table 1: the heat equation", header, rows, "Estimates of 10 ± two standard errors; M_r = M.")


def oscillators(page, solve):
    for a, (title, table) in OSCILLATORS.items():
        rows = []
        for paths, published in table.items():
            rows.append([f"{paths:,}"])
            for training, theirs in zip(TRAINING, published, strict=False):
                ours = solve(
                    "oscillators", {"a": a}, steps=1000, start=2, paths=paths, training_paths=training
                )
                rows[-1].append(f"{2 * ours.stderr:.1e} ({theirs:.1e})")
            rows[-1] += [None] * (len(TRAINING) - len(published))
        header = ["M", *(f"M_r = {training:,}" for training in TRAINING)]
        page.table(title, header, rows, "Two standard errors, with the paper's in brackets.")


def savings(page, solve):
    rows = []
    for title, ((name, parameters, steps, paths, published), papers, ours) in SAVINGS.items():
        plain = solve(name, parameters, steps=steps, paths=paths)
        rows.append([title, "`smc`", shown(plain), plain.seconds, None, None])
        for label, options in (("the paper's options", papers), ("a coarser training grid", ours)):
            runs = [solve(name, parameters, seed, steps=steps, **options) for seed in range(5)]
            seconds = statistics.median(run.seconds for run in runs)
            variance = statistics.fmean(run.stderr**2 for run in runs)
            saving = plain.seconds * plain.stderr**2 / variance / seconds
            rows.append([title, label, shown(runs[0]), seconds, saving, published])
    note = (
        "One core, training included. A saving is the time that `smc` needs on the same grid for the same "
        "standard error, over the method's; the latter are from five seeds."
    )
    page.table("Time savings", ["Problem", "Run", "Estimate", "Seconds", "Saving", "Paper's"], rows, note)
    for title, (*_, ours) in SAVINGS.items():
        page.text(f"{title}, coarser: `{', '.join(f'{key}: {value:g}' for key, value in ours.items())}`.")


def main():
    parts = {part.__name__: part for part in (heat, oscillators, savings)}
    options = parser(__doc__)
    options.add_argument("--only", choices=parts, help="one part alone")
    given = parsed(options, partial=["only"])
    page = Page(given.out, "milstein_tretyakov", "Milstein and Tretyakov (2009)")
    with threadpool_limits(1):
        for name in [given.only] if given.only else parts:
            parts[name](page, Solver(given.tiny))


if __name__ == "__main__":
    main()
