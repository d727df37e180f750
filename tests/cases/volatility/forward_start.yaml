# A forward start, far from Feller's condition
# Reference: Lewis's integral of the return's characteristic function
sde:
  equations:
    - dS = 0.02*S dt + sqrt(v)*S dW1
    - dv = 0.8*(0.05 - v) dt + 0.9*sqrt(v) dW2
  initial: {S: 100, v: 0.03}
  horizon: 2
  correlation: -0.75
payoff: max(S/S(1)-1.05,0)
reference: 0.03316214531
epsilon: 0.0003
