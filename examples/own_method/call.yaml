description: A Black–Scholes call, without bias and by multilevel Monte Carlo
parameters: {r: 0.05, sigma: 0.2, K: 100}
sde:
  equations:
    - dS = r*S * dt + sigma*S * dW
  initial: {S: 100}
  horizon: 1
payoff: max(S - K, 0)
discount: r
reference: 10.450584
scheme: milstein
epsilon: [2^-4, 2^-5, 2^-6]
estimators: [rhee_glynn, mlmc]
