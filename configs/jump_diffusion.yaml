description: European call under Merton's jump diffusion
parameters: {r: 0.05, sigma: 0.2, lambda: 1, m: -0.1, s: 0.15, K: 100}
sde:
  equations:  # the drift makes up for the mean jump
    - dS = (r - lambda*(exp(m + s^2/2) - 1))*S * dt + sigma*S * dW
  initial: {S: 100}
  horizon: 1
events:
  - {rate: lambda, set: {S: "S*exp(normal(m, s))"}}  # each jump draws its own size
payoff: max(S - K, 0)
discount: r
reference: 12.76128859  # Merton's series
epsilon: [2^-4, 2^-5, 2^-6, 2^-7]  # the accuracies to aim at
repetitions: 12
estimators:  # a size that is left out is chosen so that the RMSE is at most ε
  smc: {epsilon: [2^-3, 2^-4, 2^-5, 2^-6]}
  mlmc: {}
  auto: {}
