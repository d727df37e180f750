"""Near an edge at which its noise vanishes, a state is a Bessel bridge between the ends of a step.

A distance d with the variance rate s²d^(2−n) has unit noise in r = 2d^(n/2)/(ns√h) (Lamperti's transform).
With Feller's ratio f, r is a Bessel process of index ±ν = (f − 1)/n. Let H = πI/K for the modified Bessel
functions of that index. A bridge from r₀ to r₁ then falls to b with probability

    H(w)/H(z),  where z = r₀r₁  and  1 − (w/z)^m = (1 − (b/r₀)^m)(1 − (b/r₁)^m).

At b = 0 this is exact: 1 − I_ν(z)/I_−ν(z), or 0 if the edge cannot be reached. Elsewhere m = 1 is exact for
ν = ½ and as z → ∞, where it is the Brownian bridge's exp(−2(r₀ − b)(r₁ − b)), and m = 2ν is exact as z → 0.
In between, m is interpolated. What that costs has order 1 once the steps resolve b.
"""

import math

import sympy as sp

from vrcli.problem import TIME
from vrcli.problem.edges import WatchedEdge
from vrcli.schemes.decay import decayed_time
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative, substitute, substitute_all
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr, Symbol, internal
from vrcli.symbolic.logic import chosen
from vrcli.symbolic.powers import raised

_PI, _NEVER = fn.number(math.pi), 1 / TINY
# The index is kept this far from 0 and 1, where I_−ν − I_ν cancels. One above 1 is taken as 1: paths then
# come within a step's reach of the edge with a chance below h, so the weak order stays 1.
_OFF_WHOLE = fn.number(1e-5)
# H comes from this many terms of the power series up to this argument, and then from Hankel's expansion.
# The relative error is largest at the switch, at about 1e-3, where the chance of a touch is below 1e-3.
_TERMS, _SWITCH = 14, 4
# Arguments of H are kept in this range, in which its powers are finite and z − w keeps a few digits.
_LEAST, _MOST = fn.number(1e-60), fn.number(1e12)
# m = 1 + (2ν − 1)/(1 + z/z₀)², with z₀ = a + bν for these a and b. They are fitted to the exact law of the
# time of first passage, whose probabilities then come out within 0.3% for ν ≤ ½ and within 1% up to ν = ¾.
_HALFWAY = fn.number(0.2), fn.number(0.35)
# From its first guess, Newton's method inverts H to about 1e-5 in this many steps.
_NEWTON_STEPS = 3
# A state is kept this far inside an edge that it cannot reach, relative to the level: four rounding errors.
_INSIDE = fn.number(2.0**-50)


class BesselBridge:
    """This is the bridge of one state over a span of time, whose ends give each variable a value."""

    def __init__(
        self, approach: WatchedEdge, start: dict[Symbol, Expr], end: dict[Symbol, Expr], duration: Expr
    ) -> None:
        self.approach, edge, n = approach, approach.edge, approach.power
        x, middle = edge.state, {TIME: start[TIME] + duration / 2}
        self.is_on_domain = fn.at_most(ZERO, edge.distance(start[x]))
        """An event may have taken the state past an edge that the coefficients do not enforce."""
        self._first, self._last = (fn.maximum(edge.distance(each[x]), ZERO) for each in (start, end))

        ratio, reversion = substitute_all((approach.ratio, approach.reversion), start | middle)
        self._is_reachable = approach.is_reachable(ratio)
        self._index = fn.minimum(fn.maximum(fn.absolute(ratio - 1) / n, _OFF_WHOLE), 1 - _OFF_WHOLE)
        self._sine = 2 * fn.sin(_PI * self._index)
        # H at the index −ν is that at ν plus 2 sin νπ. A path that ends alive has not met an absorbing edge.
        self._atom = ZERO if approach.absorbs else self._is_reachable * self._sine

        rates = (
            substitute(approach.variance_rate, each | middle | {x: fn.maximum(distance, _LEAST)})
            for each, distance in ((start, self._first), (end, self._last))
        )
        # Reversion to the edge at a rate k is a change of scale and of clock.
        clock = decayed_time(reversion, duration) * fn.exp(reversion * duration / 2)
        self._unit = fn.sqrt(fn.maximum(n**2 / 8 * fn.absolute(sp.Add(*rates)) * clock, TINY))
        self._z = _in_range(self._radius(self._first) * self._radius(self._last))
        halfway = _HALFWAY[0] + _HALFWAY[1] * self._index
        self._exponent = 1 + (2 * self._index - 1) / (1 + self._z / halfway) ** 2

    def kept_inside(self, value: Expr) -> Expr:
        """Returns the nearest value of the state that a path can get to from the start."""
        edge = self.approach.edge
        margin = (1 - self._is_reachable) * fn.less(ZERO, self._first) * _margin(edge.level)
        inside = (fn.minimum if edge.side > 0 else fn.maximum)(value, edge.at(margin))
        return fn.where(self.is_on_domain, inside, value)

    def gaps(self, distance: Expr) -> tuple[Expr, Expr]:
        """Returns how far the ends are before this distance from the edge, in units of the step's noise."""
        barrier = self._radius(fn.maximum(distance, ZERO))
        return self._radius(self._first) - barrier, self._radius(self._last) - barrier

    def exponent(self, distance: Expr, is_strict: Expr) -> Expr:
        """Returns −log of the chance of coming this near to the edge, or nearer where `is_strict` is 1."""
        power, missed = self._exponent * self.approach.power / 2, ONE
        for end in (self._first, self._last):
            share = fn.maximum(distance, TINY) / fn.maximum(end, TINY)
            missed *= 1 - fn.power(fn.minimum(share, ONE), power)
        w = _in_range(self._z * fn.power(fn.maximum(1 - missed, TINY), 1 / self._exponent))
        at_z = self._log_h(self._z, self._atom)
        to_edge = chosen(fn.less(ZERO, self._atom), at_z - fn.log(fn.maximum(self._atom, TINY)), _NEVER)
        to_edge = fn.where(fn.less(ZERO, fn.minimum(self._first, self._last)), to_edge, ZERO)
        beyond = chosen(fn.equal(distance, ZERO) * (1 - is_strict), to_edge, _NEVER)
        return chosen(fn.less(ZERO, distance), fn.maximum(at_z - self._log_h(w, self._atom), ZERO), beyond)

    def least_distance(self, exponential: Expr) -> Expr:
        """Returns how near the path comes to the edge: the distance whose `exponent` is the variable."""
        z, target = self._z, self._log_h(self._z, self._atom) - exponential
        left = 1 - self._atom * fn.exp(-target)
        w = self._inverse(target + fn.log(fn.maximum(left, TINY)))
        hit = fn.power(fn.minimum(w / z, ONE), self._exponent)
        # With u the level's share of the nearer end to this power, hit = (1 + ρ)u − ρu².
        power, nearer = self._exponent * self.approach.power / 2, fn.minimum(self._first, self._last)
        rho = fn.power((nearer + TINY) / (fn.maximum(self._first, self._last) + TINY), power)
        u = 2 * hit / (1 + rho + fn.sqrt(fn.maximum((1 + rho) ** 2 - 4 * rho * hit, ZERO)))
        distance = fn.where(fn.less(ZERO, left), nearer * fn.power(fn.minimum(u, ONE), 1 / power), ZERO)
        is_short = fn.less(ZERO, left) * fn.less(ZERO, nearer)
        return fn.maximum(distance, is_short * _margin(self.approach.edge.level))

    def _radius(self, distance: Expr) -> Expr:
        return raised(distance, self.approach.power / 2) / self._unit

    def _log_h(self, z: Expr, atom: Expr) -> Expr:
        """Returns log(H(z) + atom), for H at the positive index."""
        nu, small, large = self._index, fn.minimum(z, _SWITCH), fn.maximum(z, _SWITCH)
        # This is I_−ν/I_ν, with Γ(1 − ν) written by the reflection formula.
        gammas = _gamma_of_one_plus(nu) ** 2 * self._sine / (2 * _PI * nu)
        quotient = gammas * fn.power(small / 2, -2 * nu) * _series(-nu, small) / _series(nu, small)
        mu = 4 * nu**2
        hankel = 2 * large - (mu - 1) / (4 * large) * (1 + (25 - mu) / (48 * large**2))
        is_small = fn.less(z, _SWITCH)
        rest = fn.where(is_small, self._sine / (quotient - 1) + atom, 1 + atom * fn.exp(-hankel))
        return fn.where(is_small, ZERO, hankel) + fn.log(rest)

    def _inverse(self, target: Expr) -> Expr:
        """Returns the w at which log H is the target, by Newton's method in log w.

        The first guess inverts H ≈ 2πν/(Γ(1 + ν)²((2/w)^2ν − 1)) or, if that gives more, H ≈ exp 2w.
        """
        nu, symbol = self._index, internal("bessel_argument")
        odds = 2 * _PI * nu / _gamma_of_one_plus(nu) ** 2 * fn.exp(fn.minimum(-target, 300))
        w = _in_range(fn.maximum(2 * fn.power(1 + odds, -1 / (2 * nu)), target / 2))
        log_h = self._log_h(symbol, ZERO)
        change = (target - log_h) / (symbol * derivative(log_h, symbol))
        for _ in range(_NEWTON_STEPS):
            w = _in_range(w * fn.exp(substitute(change, {symbol: w})))
        return w


def _margin(level: Expr) -> Expr:
    """Returns the least distance from an edge at this level that rounding does not lose."""
    return TINY + _INSIDE * fn.absolute(level)


def _in_range(z: Expr) -> Expr:
    return fn.minimum(fn.maximum(z, _LEAST), _MOST)


def _series(order: Expr, z: Expr) -> Expr:
    """Returns I(z)·Γ(1 + order)/(z/2)^order."""
    total = ONE
    for k in range(_TERMS, 0, -1):
        total = 1 + total * z**2 / (4 * k * (k + order))
    return total


def _gamma_of_one_plus(nu: Expr) -> Expr:
    """Returns Γ(1 + ν) to about 1e-14, from Stirling's series for Γ(ν + 12)."""
    x = nu + 12
    tail = (sp.bernoulli(2 * k) / (2 * k * (2 * k - 1) * x ** (2 * k - 1)) for k in range(1, 6))
    stirling = fn.sqrt(2 * _PI) * fn.exp((x - fn.HALF) * fn.log(x) - x + sp.Add(*tail))
    return stirling / sp.Mul(*(nu + k for k in range(1, 12)))
