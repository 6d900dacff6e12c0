"""The Operator Fourier Transform with low-rank Cross-DEIM, as in Kelley's paper.

| In the paper | Here |
|---|---|
| The matrix DST | `dst.Standing` |
| The rotation, and its sampler | `rotation.rotation`, and `low_rank_storage.LowRankStorage.multiply` |
| QDEIM | `selection.deim` |
| scross and Cross-DEIM | `cross_deim.stabilised_cross` and `cross_deim.approximate` |
| truncsum | `rounding.rounded_sum` and `rounding.RunningSum` |
| The exponential time grid, and the Fresnel weights | `weights.time_grid` and `weights.power_weights` |
| LR-Timestep | `quadrature.time_step` |
| OFT-SqrtInv and Helmholtz-OFT | `quadrature.march`, with one pass or two |
"""
