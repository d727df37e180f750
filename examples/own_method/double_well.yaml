description: A double well from far out, where Euler overflows on 64 steps. By T = 8 its law is stationary
sde:
  equations:
    - dX = (X - X^3) * dt + dW
  initial: {X: 5}
  horizon: 8
payoff: X^2
reference: 0.893465  # under the density exp(x^2 - x^4/2)
scheme: tamed_euler
epsilon: [2^-5, 2^-6, 2^-7]
estimators: [smc, mlmc]
