"""Fitting a stack to measurements over the air, with the bound on its error.

`procedure` runs these steps:

1. `first_guess` finds the chains' phases, which may be anything, so that the fit starts near its optimum.
2. `least_squares` fits the `nominal` model by Levenberg–Marquardt, and `stuck` finds the stuck atoms.
3. If more than noise is left, `network` adds the effects that predict held-out patterns.
4. `posterior`, `unseen` and `model_error` give ρ, and `refusals` explains one that is too large.

There are two solvers because neither can do the other's job. The nominal model has a few hundred parameters
and is far from linear in its gaps, so it needs damping, and its dense JᵀJ gives the exact covariance and
score tests. The network model is linearised about that fit and has up to a million parameters, so its JᵀJ
cannot be formed.

`optimizer.learning` also fits a stack, and shares neither. It has no probes, so the channels are unknown too.
It runs between two trials of a pattern, and it only proposes: ρ never comes from it.
"""
