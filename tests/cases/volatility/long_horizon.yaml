# On 8 steps κh = 22, and the integrated variance is nearly constant
# Reference: Lewis's Fourier integral
parameters: {kappa: 6, theta: 0.04, xi: 0.8, rho: -0.7, K: 100}
sde:
  equations:
    - dS = sqrt(v)*S dW1
    - dv = kappa*(theta - v) dt + xi*sqrt(v) dW2
  initial: {S: 100, v: 0.03}
  horizon: 30
  correlation: rho
payoff: max(S - K, 0)
reference: 40.63437603
epsilon: 0.4
