# Heston in the logarithm of the price, with the correlation written out
# Reference: Lewis's Fourier integral
sde:
  equations:
    - dx = -v/2 dt + sqrt(v)*(-0.75*dW2 + sqrt(1-0.75^2)*dW1)
    - dv = 0.8*(0.05 - v) dt + 0.9*sqrt(v) dW2
  initial: {x: 0, v: 0.03}
  horizon: 2
payoff: max(exp(x)-1.1,0)
reference: 0.02497830284
epsilon: 0.00005
