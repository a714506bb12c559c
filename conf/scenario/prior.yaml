# The prior model of the paper's Section VI-A, as in its Fig. 5 at K = 40.
_target_: risnet.PriorScenario
M: 51
K: 40
T: 60
ris_shape: [4, 5]
inverse_noise_db: -20.0    # -10 log10(noise variance); inf for none
M_grid: null               # M'; null is 1.25 M
ris_grid: null             # (L1', L2'); null is the DFT grid
lambda_S: 0.05
lambda_G: 0.1
tau_S: 1.0
tau_G: 1.0
tau_H0: 1.0
