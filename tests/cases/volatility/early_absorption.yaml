# The variance reaches zero within a small part of a step of T/8
# Reference: Lewis's Fourier integral
parameters: {kappa: 0.151, theta: 0.0135, xi: 1.13, rho: 0.04, K: 375.5}
sde:
  equations:
    - dS = sqrt(v)*S dW1
    - dv = kappa*(theta - v) dt + xi*sqrt(v) dW2
  initial: {S: 100, v: 0.134}
  horizon: 14.1
  correlation: rho
payoff: max(K - S, 0)
reference: 280.4105632
epsilon: 1.4
