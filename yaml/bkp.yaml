# The fiducial analysis of BICEP2/Keck and Planck 2015 (arXiv:1502.00612). First:
#   soblike convert BKPlanck_detset_comb_dust.dataset -o bkp.fits
# For its lensing amplitude, use nine bins (lmax: 350) and A_L with a prior from 0 to 2.5.
likelihood: !defaults [parts/bkp_likelihood]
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
params: !defaults [parts/bkp_params]
sampler: !defaults [parts/mcmc, parts/long_chain]
output: chains/bkp
