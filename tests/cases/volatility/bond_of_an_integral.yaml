# The bond of bond.yaml with its discount in the payoff, scaled by exp(0.1)
# Reference: the formula of Cox, Ingersoll and Ross
sde:
  equations:
    - dr = 0.2*(0.04-r) dt + 0.4*sqrt(r) dW
    - dI = r/4 dt
  initial: {r: 0.01, I: -0.05}
  horizon: 25
payoff: exp(-2*I - integral(r)/2)
reference: 0.6808226088
epsilon: 0.0001
