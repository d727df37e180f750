# Paths whose variance soon reaches zero end in a narrow peak near the strike
# Reference: Lewis's Fourier integral
parameters: {kappa: 0.145, theta: 0.129, xi: 2.01, rho: -0.15, K: 97.62}
sde:
  equations:
    - dS = sqrt(v)*S dW1
    - dv = kappa*(theta - v) dt + xi*sqrt(v) dW2
  initial: {S: 100, v: 0.143}
  horizon: 1.89
  correlation: rho
payoff: S > K
reference: 0.5743601508
epsilon: 0.0004
