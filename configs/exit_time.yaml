description: Time and side at which a Brownian motion with drift leaves an interval
parameters: {mu: 0.5, a: 1}
sde:
  equations:
    - dx = mu * dt + dW
  initial: {x: 0}
  horizon: inf  # every path runs until it stops
events:
  - {when: abs(x) >= a, stop: true}
payoff:
  time: t
  upper: x > 0
reference: {time: a/mu*tanh(mu*a), upper: 1/(1 + exp(-2*mu*a))}
epsilon: [2^-5, 2^-6, 2^-7, 2^-8]  # the accuracies to aim at
repetitions: 10
estimators:  # a size that is left out is chosen so that the RMSE is at most ε
  smc: {}
  mlmc: {}
  auto: {}
