description: Piecewise polynomials in one dimension, sized by Theorems 6.1 and 6.2
parameters:
  p: 3  # the degree
  nu: 64  # the power with which the tails of X are taken to fall; above 56 both methods beat eps^-2
  d: 1
  D: 2*d*nu + 4*(p + 1)*(2*nu + d)
sde:
  equations:
    - dX = -tanh(X)*sech(X)^2/2 * dt + sech(X) * dW
  initial: {X: 0}
  horizon: 1
payoff: sech(X) + 15*atan(X)
reference: 0.789639959236
scheme: weak_taylor2
epsilon: [2^-3, 2^-4, 2^-5, 2^-6, 2^-7, 2^-8, 2^-9]
repetitions: where(eps < 2^-7, 50, 100)
# The theorems give the exponents. The constants in front are ours.
estimators:
  smc:
    steps: ceil(eps^-0.5)
    paths: 32 * eps^-2
  rcv:
    basis:
      kind: piecewise
      degree: p
      cells: 2 * eps^(-(5*nu + 6*(p + 1))/D)
      radius: 3 * eps^(-(6*(p + 1) - d)/D)
    clip: 16  # the payoff's slope and the volatility are at most 16 and 1
    steps: ceil(eps^-0.5)
    training_paths: 128 * eps^(-(5*d*nu + 2*(p + 1)*(5*nu + 4*d))/D)
    paths: 128 * eps^(-(5*d*nu + 2*(p + 1)*(5*nu + 4*d))/D)
  rrcv:
    basis:
      kind: piecewise
      degree: p
      cells: 2 * eps^(-(5*nu + 10*(p + 1))/D)
      radius: 3 * eps^(-5*(p + 1)/D)
    clip: 25  # a bound on the payoff
    steps: ceil(eps^-0.5)
    training_paths: 32 * eps^(-(5*d*nu + 10*(p + 1)*(nu + d))/D) * sqrt(-log(eps))
    paths: 32 * eps^(-(5*d*nu + 10*(p + 1)*(nu + d))/D) * sqrt(-log(eps))
