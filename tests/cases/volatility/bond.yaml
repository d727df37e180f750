# A 25-year bond, far from Feller's condition
# Reference: the formula of Cox, Ingersoll and Ross
sde:
  equations:
    - dr = 0.2*(0.04-r) dt + 0.4*sqrt(r) dW
  initial: {r: 0.01}
  horizon: 25
discount: r
payoff: 1
reference: 0.6160337715
epsilon: 0.0001
