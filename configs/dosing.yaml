description: Mean trough concentration under an oral dose every 12 hours, in a random subject
parameters:
  dose: 100
  volume: 20
  ka: 1.2
  k: 0.1*exp(normal(0, 0.25))  # each subject has a rate of elimination of their own
sde:
  equations:
    - dG = -ka*G * dt  # in the gut
    - dA = (ka*G - k*A) * dt + 0.05*A * dW  # in the blood
  initial: {G: dose, A: 0}
  horizon: 71
events:
  - {every: 12, set: {G: G + dose}}
payoff: A/volume
reference: 2.72950764  # Bateman's function, averaged over k by quadrature
epsilon: [2^-4, 2^-5, 2^-6, 2^-7]  # the accuracies to aim at
repetitions: 10
estimators:  # a size that is left out is chosen so that the RMSE is at most ε
  smc: {}
  mlmc: {}
  auto: {}
