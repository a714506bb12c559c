# A convolutional denoiser of the linear estimate, for `risnet train`. Untrained, it is lmmse.
_target_: risnet.baselines.ConvDenoiser
layers: 4
channels: 12
