description: A digital call far out of the money, with and without a tilt towards the strike
parameters: {r: 0.05, sigma: 0.2, K: 200}
sde:
  equations:
    - dS = r*S * dt + sigma*S * dW
  initial: {S: 100}
  horizon: 1
payoff: S > K
discount: r
reference: exp(-r*T) * normcdf((log(100/K) + (r - sigma^2/2)*T) / (sigma*sqrt(T)))
scheme: exact
estimators:
  smc: {paths: 1e5}
  tilted: {tilt: log(K/100) / (sigma*T), steps: 1, paths: 1e5}
