"""QuantLib's Monte Carlo engines. They step the logarithm of a price, so exactly under Black–Scholes."""

import functools
import math

import QuantLib as ql

from bench.cases import heston_call, reference
from bench.runs import by_blocks

_TODAY = ql.Date(1, 1, 2025)
ql.Settings.instance().evaluationDate = _TODAY
# On a year of 364 days, the Asian's 13 weekly dates end at exactly a quarter.
_DAYS = ql.Actual364()
_YEAR = ql.EuropeanExercise(_TODAY + 364)
_CALL = ql.PlainVanillaPayoff(ql.Option.Call, 100)


def _flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAYS))


def _black_scholes(spot, rate, volatility):
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(_TODAY, ql.NullCalendar(), volatility, _DAYS)
    )
    return ql.BlackScholesProcess(ql.makeQuoteHandle(spot), _flat(rate), surface)


def _heston():
    """Full truncation: for its cost, it is less biased here than the quadratic-exponential step."""
    scheme = ql.HestonProcess.FullTruncation
    return ql.HestonProcess(_flat(0.05), _flat(0), ql.makeQuoteHandle(100), 0.04, 5, 0.04, 0.25, -0.5, scheme)


def _priced(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def stepper(problem, steps):
    """QuantLib has no geometric basket, so it prices the arithmetic one on the same assets, and that price
    is reported less its analytic premium over the geometric one.
    """
    option, premium = ql.VanillaOption(_CALL, _YEAR), 0.0
    if problem == "gbm":
        engine, process = ql.MCEuropeanEngine, _black_scholes(100, 0.05, 0.2)
    elif problem == "heston":
        engine, process = ql.MCEuropeanHestonEngine, _heston()
    else:
        assets = [_black_scholes(100, 0.03, 0.3) for _ in range(10)]
        correlation = ql.Matrix([[1.0 if i == j else 0.4 for j in range(10)] for i in range(10)])
        engine, process = ql.MCEuropeanBasketEngine, ql.StochasticProcessArray(assets, correlation)
        option = ql.BasketOption(ql.AverageBasketPayoff(_CALL, 10), _YEAR)
        premium = _priced(option, ql.ChoiBasketEngine(assets, correlation, 3.0)) - reference("basket")

    def run(paths):
        price = _priced(option, engine(process, "pseudorandom", steps, requiredSamples=paths, seed=1))
        return price - premium, option.errorEstimate()

    return run


def _european(steps, **sampling):
    engine = ql.MCEuropeanEngine(_black_scholes(100, 0.15, 1), "ld", steps, brownianBridge=True, **sampling)
    return _priced(ql.VanillaOption(_CALL, _YEAR), engine)


def _heston_call(steps, **sampling):
    """This engine offers no bridge."""
    return _priced(
        ql.VanillaOption(_CALL, _YEAR), ql.MCEuropeanHestonEngine(_heston(), "ld", steps, **sampling)
    )


def _asian(steps, **sampling):
    """With the geometric average as a control variate."""
    dates = [_TODAY + 7 * week for week in range(1, steps + 1)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 120), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    process = _black_scholes(120, 0.02, 0.5)
    engine = ql.MCDiscreteArithmeticAPEngine(
        process, "ld", brownianBridge=True, controlVariate=True, **sampling
    )
    return _priced(option, engine)


def _barrier(steps, **sampling):
    """The engine draws the maximum between steps from the bridge's law."""
    engine = ql.MCBarrierEngine(_black_scholes(100, 0.15, 1), "ld", steps, brownianBridge=True, **sampling)
    return _priced(ql.BarrierOption(ql.Barrier.UpOut, 300, 0, _CALL, _YEAR), engine)


def _bermudan(steps, **sampling):
    """Longstaff–Schwartz, with exercise at each step."""
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(_TODAY, _TODAY + 364)
    )
    fit = {"nCalibrationSamples": sampling["requiredSamples"] // 4, "polynomOrder": 3}
    return _priced(option, ql.MCAmericanEngine(_black_scholes(36, 0.06, 0.2), "ld", steps, **fit, **sampling))


def _heston_blocks(scheme, problem, steps):
    """Its points are not scrambled, so repetition k is the mean over the k-th block of them."""
    call = heston_call(problem)
    variance = call.v0, call.kappa, call.theta, call.xi, call.rho
    process = ql.HestonProcess(_flat(call.rate), _flat(0), ql.makeQuoteHandle(call.spot), *variance, scheme)
    exercise = ql.EuropeanExercise(_TODAY + round(364 * call.horizon))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, call.strike), exercise)
    return _blocks(option, process, steps)


def _blocks(option, process, steps, **sampling):
    def mean_of(paths):
        engine = ql.MCEuropeanHestonEngine(process, "ld", steps, requiredSamples=paths, seed=1, **sampling)
        return _priced(option, engine)

    return by_blocks(mean_of)


def bates(problem, steps, **sampling):
    """The case `events/bates`. From Python, this process offers no other scheme than full truncation."""
    variance, jumps = (0.008836, 3.99, 0.014, 0.27, -0.79), (0.11, math.log(0.88) - 0.15**2 / 2, 0.15)
    process = ql.BatesProcess(_flat(0.0319), _flat(0), ql.makeQuoteHandle(100), *variance, *jumps)
    return _blocks(ql.VanillaOption(_CALL, ql.EuropeanExercise(_TODAY + 5 * 364)), process, steps, **sampling)


bates_antithetic = functools.partial(bates, antitheticVariate=True)
quadratic_exponential = functools.partial(_heston_blocks, ql.HestonProcess.QuadraticExponentialMartingale)
full_truncation = functools.partial(_heston_blocks, ql.HestonProcess.FullTruncation)

_ON_SOBOL_POINTS = {
    "pages_call": _european,
    "heston": _heston_call,
    "asian": _asian,
    "pages_barrier": _barrier,
    "bermudan_put": _bermudan,
}


def solver(problem, steps):
    """Its Sobol points leave out the origin, so they are most even at one less than a power of two."""

    def run(paths, seed):
        return _ON_SOBOL_POINTS[problem](steps, requiredSamples=int(paths) - 1, seed=seed + 1), paths

    return run
