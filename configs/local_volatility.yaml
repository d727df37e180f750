description: Call under a local-volatility surface and a curve of forward rates; the reference is by finite differences
parameters: {K: 105}
tables:
  r: {points: [0, 0.5, 1], values: [0.04, 0.035, 0.03], interpolation: step}
  vol:  # or {file: surface.csv}, with t down the first column and S along the first row
    points: [[0, 0.5, 1.5], [50, 75, 100, 125, 175]]
    values:
      - [0.46, 0.33, 0.22, 0.18, 0.23]
      - [0.39, 0.30, 0.23, 0.20, 0.22]
      - [0.33, 0.28, 0.24, 0.22, 0.22]
sde:
  equations:
    - dS = r(t)*S * dt + vol(t, S)*S * dW
  initial: {S: 100}
  horizon: 1.5
payoff: max(S - K, 0)
discount: r(t)
reference: 11.51480
epsilon: [2^-4, 2^-5, 2^-6, 2^-7, 2^-8]
repetitions: 15
estimators:
  smc: {epsilon: [2^-4, 2^-5, 2^-6, 2^-7]}
  mlmc: {}
  auto: {}
