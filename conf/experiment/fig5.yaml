# @package _global_
# Fig. 5: Algorithm 1 against the replica bound on DFT bases. The paper has draws=5000.
defaults:
  - override /scenario: prior
name: fig5
estimators: [algorithm1]
values: [-40, -38, -36, -34, -32, -30, -28, -26, -24, -22, -20]
draws: 32
cases:
  K40: {}
  K100:
    scenario: {K: 100, M: 128, T: 150, ris_shape: [10, 5]}
# Curve values released by the paper's authors, in dB.
published:
  case: K40
  values: [-40, -38, -36, -34, -32, -30, -28, -26, -24, -22, -20]
  S: [-13.0032, -13.0055, -13.0047, -13.0021, -13.0214, -13.0294, -13.0748, -13.1274, -13.3173, -13.6465, -14.2049]
  G: [-10.1505, -10.2471, -10.4678, -10.844, -11.4942, -12.463, -13.777, -15.3949, -17.3455, -19.4685, -21.7453]
