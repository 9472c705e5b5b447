"""The gradient learner: one training loop for every predictor, objective and contract form.

Zone `z` has weight `w_z` in the objective and a share `s_z` of the exposure. Its payout `I_z` depends on the
predictor's parameters `θ`, and on its contract: a common one plus its own departure `d_z`. With risk `ρ` and premium
`π_z`, the loop descends the smoothed Lagrangian

    L = Σ_z w_z ρ(loss_z + π_z − I_z)       risk
      + Σ_z w_z λ_z π_z                     premium cap
      + μ Σ_z s_z π_z                       budget
      + Σ_t q_t Σ_z s_z I_zt                capital
      + pooling · Σ_z w_z σ_z ‖d_z‖²        pooling
      + anchor · (0.1 · squared error + decay · ‖θ − θ₀‖²),

where `σ_z` is the zone's loss spread and `θ₀` the least-squares fit. The decay grows as the record shortens.
`λ_z` and `μ` are the prices of the premium cap
and the budget. Each step does three things.

1. It takes the gradient one block of zones at a time. The zones are coupled only through the portfolio's charge for
   capital, so that is linearised at the previous step's dual prices: `q_t` for a payout in each period, or in each
   simulated season.
2. It moves the parameters, by Adam at a rate that falls to zero as `(1 − t)²`, and projects each contract back to
   where it has a gradient. The smoothing shrinks geometrically as `t` goes from 0 to 1.
3. It updates the dual prices from the new portfolio payouts, and the multipliers by the augmented Lagrangian's rule:
   `λ = max(m + penalty · (π − cap) / cap, 0)` and `m ← m + rate · (λ − m)`. Under a minimax, `w` follows a softmax
   of the zones' risks.

A term sheet is trained by the same loop. Its predictor is the sum of its covers' payouts, `θ₀` is the sheet that it
starts from, and its contract has only a scale and a cap.

Read `fit.py` first. A fit has three stages, `start`, `advance` and `settle`, and `solver.py` has their defaults.
`forms.py` has the shapes of contract, `step.train_step` is one step, and `lagrangian.block_lagrangian` has the terms
above by name.

No smoothed figure is reported. The last contracts are projected onto the limits exactly, and scored exactly.
"""
