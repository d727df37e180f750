description: Andersen and Broadie's Bermudan max-call on five assets, whose price is known only as an interval
parameters: {d: 5, r: 0.05, q: 0.1, sigma: 0.2, K: 100}
sde:
  equations:
    - dS[i] = (r - q)*S[i] * dt + sigma*S[i] * dW[i] for i in 1..d
  initial: {S: 100}
  horizon: 3
payoff: max(max(S[i] for i in 1..d) - K, 0)
discount: r
exercise: 9
scheme: exact

epsilon: [0.04, 0.02, 0.01, 0.005]
repetitions: 5
estimators:
  longstaff_schwartz: {}
  andersen_broadie: {}
