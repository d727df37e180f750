# A call under the 3/2 model, whose corrections change sign between 4 and 8 steps
# Reference: Fourier inversion
sde:
  equations:
    - dS = sqrt(v)*S dW1
    - dv = 20.1*v*(0.25 - v) dt + 5.82*v^1.5 dW2
  initial: {S: 100, v: 0.118}
  horizon: 0.785
  correlation: -0.516
payoff: max(S - 97.3, 0)
reference: 13.89818617
epsilon: 0.0069
