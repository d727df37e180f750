"""The option `smoothing` names the transforms that a method applies to its dynamics."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from vrcli.errors import at
from vrcli.problem import Problem
from vrcli.problem.spec import Canonical, canonical, listed
from vrcli.schemes import Scheme
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.smoothing import smoothed

_Kind = Annotated[
    Literal[
        "known_means",
        "survival",
        "conditioning",
        "fourier_controls",
        "bond_control",
        "preintegration",
        "collapse",
        "one_step",
    ],
    Canonical,
]


def _kinds(value: Any) -> Any:
    return () if canonical(value) == "none" else listed(value)


Smoothing = Annotated[
    tuple[_Kind, ...], BeforeValidator(_kinds, json_schema_input_type=_Kind | Literal["none"] | list[_Kind])
]


def smoothed_dynamics(problem: Problem, scheme: Scheme, bridge: bool, kinds: tuple[str, ...]) -> Dynamics:
    """Returns the scheme's dynamics under the named kinds. Survival weights imply the bridge."""
    dynamics = discretise(problem.model, scheme, bridge or "survival" in kinds)
    if not kinds:
        return dynamics
    with at("smoothing"):
        return smoothed(problem, dynamics, kinds)
