description: Control variates on the weak Euler scheme, in one dimension
sde:
  equations:
    - dX = -tanh(X)*sech(X)^2/2 * dt + sech(X) * dW
  initial: {X: 0}
  horizon: 1
payoff: sech(X) + 15*atan(X)
reference: 0.789639959236
scheme: weak_euler
basis: {kind: polynomial, degree: 3, extra: [payoff]}
epsilon: [2^-2, 2^-3, 2^-4, 2^-5, 2^-6, 2^-7]
repetitions: where(eps < 2^-6, 50, 100)
# The limit of section 6.3: J ~ 1/eps and J/(N N0) ~ eps^2. The paper runs no such study; the constants are ours.
estimators:
  smc:
    steps: ceil(1/eps)
    paths: 128 * eps^-2
  rcv:
    steps: ceil(1/eps)
    training_paths: 32 * eps^-1.5
    paths: 128 * eps^-1.5
  rrcv:
    steps: ceil(1/eps)
    training_paths: 32 * eps^-1.5
    paths: 32 * eps^-1.5
