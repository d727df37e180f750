# On 8 steps κh = 50, and the integrated variance is nearly constant
# Reference: Lewis's Fourier integral
parameters: {kappa: 200, theta: 0.04, xi: 4, rho: -0.7, K: 100}
sde:
  equations:
    - dS = sqrt(v)*S dW1
    - dv = kappa*(theta - v) dt + xi*sqrt(v) dW2
  initial: {S: 100, v: 0.03}
  horizon: 2
  correlation: rho
payoff: max(S - K, 0)
reference: 11.19372122
epsilon: 0.01
