# @package _global_
# Fig. 10: against the Rician factor. The paper has draws=1500.
name: fig10
scenario: {normalisation: joint}
estimators: [algorithm1, oracle, concatenated_lr, on_off, three_phase, parafac]
parameter: kappa
values: [1, 3, 5, 9, 15, 30]
draws: 16
