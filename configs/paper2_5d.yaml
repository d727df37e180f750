description: Full and truncated control variates (Belomestny, Häfner and Urusov)
sde:
  equations:
    - dX[i] = -sin(X[i])*cos(X[i])^3 * dt + cos(X[i])^2 * dW[i] for i in 1..4
    - dX[5] = sum(-sin(X[i])*cos(X[i])^2/2 * dt + cos(X[i]) * dW[i] for i in 1..4) + dW[5]
  initial: {X: 0}
  horizon: 1
payoff: cos(sum(X[i] for i in 1..5)) - 20 * sum(sin(X[i]) for i in 1..4)
reference: 0.002069305435
scheme: weak_taylor2
basis: {kind: polynomial, degree: 2, extra: [payoff]}
epsilon: [2^-2, 2^-3, 2^-4, 2^-5, 2^-6]
repetitions: 20  # the paper uses 100
# The sizes are reconstructed: the exponents solve the paper's constraints for κ = 1.2, and 512 and 2048 are its factors.
estimators:
  smc:
    epsilon: [2^-2, 2^-3, 2^-4, 2^-5, 2^-6, 2^-7]
    steps: ceil(eps^-0.5)
    paths: 512 * eps^-2
  mlmc:
    epsilon: [2^-2, 2^-3, 2^-4, 2^-5, 2^-6, 2^-7]
    scheme: euler
    refinement: 4
    initial_paths: 1e4
  rcv:
    steps: ceil(eps^-0.5)
    training_paths: 512 * ceil(eps^-1.25)
    paths: 512 * ceil(eps^-1.82)
  trcv:
    epsilon: [2^-2, 2^-3, 2^-4, 2^-5, 2^-6, 2^-7]
    steps: ceil(eps^-0.5)
    training_paths: 512 * ceil(eps^-1.25)
    paths: 512 * ceil(eps^-1.82)
  tsrcv:
    steps: ceil(eps^-0.5)
    training_paths: 2048 * ceil(eps^-1.25)
    paths: 512 * ceil(eps^-1.82)
