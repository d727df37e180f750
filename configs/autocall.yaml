description: Three-year autocallable note with a barrier on the capital at maturity
parameters: {r: 0.03, sigma: 0.25, coupon: 8, barrier: 70}
sde:
  equations:
    - dS = r*S * dt + sigma*S * dW
  initial: {S: 100}
  horizon: 3
events:
  - at: k for k in 1..3  # the note is redeemed in the first year that ends at or above the start
    when: S >= 100
    pay: 100 + k*coupon
    stop: true
payoff: where(stopped, 0, where(S >= barrier, 100, S))
statistics:
  early: mean(t < 3)  # the chance of redemption before maturity
discount: r
reference: {value: 94.76060112, early: 0.62259020}  # quadrature, year by year
epsilon: [2^-2, 2^-3, 2^-4, 2^-5]  # the accuracies to aim at
repetitions: 10
estimators:  # a size that is left out is chosen so that the RMSE is at most ε
  smc: {}
  mlmc: {}
  auto: {}
