"""These are the names of the kinds of smoothing, each with the reason that `auto` gives for using it."""

KNOWN_MEANS = "known_means"
BOND_CONTROL = "bond_control"
SURVIVAL = "survival"
CONDITIONING = "conditioning"
FOURIER_CONTROLS = "fourier_controls"
PREINTEGRATION = "preintegration"
COLLAPSE = "collapse"
ONE_STEP = "one_step"

CONTROLS = frozenset({KNOWN_MEANS, BOND_CONTROL, FOURIER_CONTROLS})
"""These add control variates."""
REDRAWING = frozenset({COLLAPSE, ONE_STEP})
"""Under these, the same noise gives another path than it does unsmoothed."""

REASONS = {
    KNOWN_MEANS: "A state whose mean is known serves as a control variate.",
    BOND_CONTROL: "The discount factor's mean is a known bond price, so it serves as a control variate.",
    SURVIVAL: "Each barrier is replaced by the chance that the path survives it between the steps.",
    CONDITIONING: "One state is Gaussian given the others, so its own noise is integrated out.",
    FOURIER_CONTROLS: "The asset's characteristic function is known, and gives control variates.",
    PREINTEGRATION: "The payoff is integrated exactly along one direction of the noise.",
    COLLAPSE: "One state is Gaussian given the others, so its own noise is drawn once for each date.",
    ONE_STEP: "Payments, stops and the payoff are integrated over the noise of the step that decides them.",
}
