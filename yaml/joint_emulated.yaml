# LCDM + r + A_L, with an emulator of CAMB and Gaussian priors that stand in for Planck 2018.
likelihood: !defaults [parts/likelihood]
theory: !defaults [parts/emulated_theory]
params: !defaults [parts/lcdm, parts/planck_prior, parts/r_and_lensing]
sampler: !defaults [parts/mcmc]
output: chains/joint_emulated
