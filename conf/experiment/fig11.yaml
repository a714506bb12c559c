# @package _global_
# Fig. 11: against the pilot length. The paper has draws=1500.
name: fig11
scenario: {normalisation: joint}
estimators: [algorithm1, oracle, concatenated_lr, on_off, three_phase, parafac]
parameter: T
values: [10, 20, 35, 50, 70, 100, 140]
draws: 16
