description: Max-call on five assets with 20 dates, for comparing the dual estimators
parameters: {d: 5, r: 0, q: 0.02, sigma: 0.2, K: 100}
sde:
  equations:
    - dS[i] = (r - q)*S[i] * dt + sigma*S[i] * dW[i] for i in 1..d
  initial: {S: 100}
  horizon: 1
payoff: max(max(S[i] for i in 1..d) - K, 0)
discount: r
exercise: 20
scheme: exact

# Not the price, but the limit of the three duals for the value functions that they share.
reference:
  method: regression_dual
  value_paths: 50000
  value_basis: &quadratic {kind: polynomial, degree: 2, extra: [payoff]}
  training_paths: 30000
  paths: 100000
  inner_paths: 256

epsilon: [2^-2, 2^-3, 2^-4, 2^-5]
repetitions: 10
estimators:
  nested_dual:
    value_paths: 50000
    value_basis: *quadratic
    paths: 7 * eps^-2
    inner_paths: 40 * eps^-1.15
  multilevel_dual:
    value_paths: 50000
    value_basis: *quadratic
    inner_paths: 40 * eps^-1.15
  regression_dual:
    value_paths: 50000
    value_basis: *quadratic
    training_paths: 64 / eps
    paths: 7 * eps^-2
    inner_paths: 2.5 * eps^-0.85
    hermite_degree: 1
