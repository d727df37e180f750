"""Study folders made of invented runs, whose statistics are known."""

import json

import numpy as np

from vrcli.study.record import Record


def run(estimator, estimate=None, **fields):
    """A finished run, or a failed one if it has an `error`."""
    if "error" in fields:
        return {"estimator": estimator, "status": "failed", **fields}
    usual = {"method": "smc", "stderr": 0.1, "variance": 1.0, "seconds": 1.0, "cost": 1000}
    return {"estimator": estimator, "estimate": estimate, **usual, **fields}


def power_law(estimator, slope, epsilons, repetitions, seed=0, overhead=0.0, **fields):
    """Estimates of 1 with an RMSE of ε, at a cost of ε^slope."""
    noise = np.random.default_rng(seed)
    return [
        run(
            estimator,
            1 + epsilon * float(noise.standard_normal()),
            epsilon=epsilon,
            stderr=epsilon,
            cost=round(1e6 * epsilon**slope),
            seconds=overhead + 1e-3 * epsilon**slope,
            **fields,
        )
        for epsilon in epsilons
        for _ in range(repetitions)
    ]


def exactly(estimator, slope, epsilons, repetitions=6, **fields):
    """Errors of ±ε, so that the RMSE is ε however the runs are drawn."""
    runs = power_law(estimator, slope, epsilons, repetitions, **fields)
    return [each | {"estimate": 1 + (-1) ** k * each["epsilon"]} for k, each in enumerate(runs)]


def stored(folder, runs, reference=None, reference_stderr=0.0, **about):
    """Write the runs as a study, numbering the repetitions of each cell."""
    folder.mkdir(parents=True, exist_ok=True)
    plan, lines = {}, []
    for fields in runs:
        record = Record(**fields)
        entry = plan.setdefault(
            record.cell,
            {
                **{name: getattr(record, name) for name in ("estimator", "method", "epsilon", "sweep")},
                "key": record.cell,
                "repetitions": 0,
                "reference": reference,
                "reference_key": "block" if reference_stderr else None,
            },
        )
        lines.append(Record(**fields, key=record.cell, repetition=entry["repetitions"]).line())
        entry["repetitions"] += 1
    (folder / "runs.jsonl").write_bytes(b"".join(lines))
    if reference_stderr:
        block = Record(estimator="reference", estimate=reference, stderr=reference_stderr, key="block")
        (folder / "references.jsonl").write_bytes(block.line())
    (folder / "manifest.json").write_text(json.dumps({"format": 1, "plan": list(plan.values()), **about}))
    return folder
