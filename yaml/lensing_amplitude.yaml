# The lensing amplitude, known to 1% as from a measurement of the lensing power spectrum.
likelihood: !defaults [parts/likelihood]
theory: !defaults [parts/theory]
params:
  A_L:
    prior: {dist: norm, loc: 1, scale: 0.01}
    ref: {dist: norm, loc: 1, scale: 0.005}
    proposal: 0.01
sampler: !defaults [parts/mcmc]
output: chains/lensing_amplitude
