# @package _global_
# Fig. 9: against the oversampling of the grids. The paper has draws=1500.
name: fig9
scenario: {normalisation: joint}
estimators: [algorithm1, oracle, concatenated_lr, on_off, three_phase, parafac]
parameter: estimator.grid_ratio
values: [1.0, 1.25, 1.5, 2.0, 2.5, 3.0]
draws: 16
