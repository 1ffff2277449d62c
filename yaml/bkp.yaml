# The fiducial analysis of BICEP2/Keck and Planck 2015 (arXiv:1502.00612). First:
#   soblike convert BKPlanck_detset_comb_dust.dataset -o bkp.fits
# For its lensing amplitude, use nine bins (lmax: 350) and A_L with a prior from 0 to 2.5.
likelihood:
  soblike.BBLikelihood:
    data_file: bkp.fits
    statistic: hl
    bands: [B2K, P217, P353]
    lmin: 20
    lmax: 200
theory:
  soblike.Foregrounds:
  soblike.FiducialCMB:
    cosmology:
      ombh2: 0.0220323
      omch2: 0.1203761
      cosmomc_theta: 0.010411
      tau: 0.0924518
      YHe: 0.2476949
      ns: 0.9619123
      As: 2.2197951e-9
      nt: 0
params:
  r:
    prior: {min: 0, max: 0.5}
    ref: {min: 0.02, max: 0.08}
    proposal: 0.03
  A_dust:
    prior: {min: 0, max: 15}
    ref: {min: 2.5, max: 4.5}
    proposal: 0.8
  beta_dust:
    prior: {dist: norm, loc: 1.59, scale: 0.11}
    ref: {min: 1.5, max: 1.7}
    proposal: 0.1
  alpha_dust: -0.42
  T_dust: 19.6
  A_sync: 0
  alpha_sync: -0.6
  beta_sync: -3.3
  epsilon_ds: 0
sampler: !defaults [parts/mcmc, parts/long_chain]
output: chains/bkp
