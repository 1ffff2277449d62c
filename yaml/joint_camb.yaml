# LCDM + r + A_L with CAMB at every step. It takes many core-hours, where joint_emulated.yaml
# takes minutes: use it for what the emulator does not cover, with several MPI ranks.
#
# The Gaussian priors stand in for Planck 2018. To use Planck itself, make them flat, add
#   planck_2018_lowl.TT:
#   planck_2018_lowl.EE:
#   planck_NPIPE_highl_CamSpec.TTTEEE:
# to parts/likelihood.yaml, and run `cobaya-install` on this file. A_L scales only the
# B-modes of soblike.BBLikelihood; it does not reach Planck's spectra.
likelihood: !defaults [parts/likelihood]
theory:
  soblike.Foregrounds:
  camb:
    # CAMB would otherwise tie the tensor tilt to r.
    extra_args: {nt: 0, mnu: 0.06}
params:
  ombh2:
    prior: {dist: norm, loc: 0.022383, scale: 0.00015}
    proposal: 0.00015
    latex: \Omega_\mathrm{b} h^2
  omch2:
    prior: {dist: norm, loc: 0.12011, scale: 0.0012}
    proposal: 0.0012
    latex: \Omega_\mathrm{c} h^2
  H0:
    prior: {dist: norm, loc: 67.32, scale: 0.54}
    proposal: 0.54
    latex: H_0
  tau:
    prior: {dist: norm, loc: 0.0543, scale: 0.0073}
    proposal: 0.0073
    latex: \tau
  logA:
    prior: {dist: norm, loc: 3.0448, scale: 0.014}
    proposal: 0.014
    drop: true
    latex: \ln(10^{10} A_\mathrm{s})
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_\mathrm{s}
  ns:
    prior: {dist: norm, loc: 0.96605, scale: 0.0042}
    proposal: 0.0042
    latex: n_\mathrm{s}
  # CAMB takes no negative r.
  r:
    prior: {min: 0, max: 0.1}
    ref: {min: 0, max: 0.002}
    proposal: 0.0006
    latex: r
  A_L:
    prior: {min: 0.5, max: 1.5}
    ref: {dist: norm, loc: 1, scale: 0.02}
    proposal: 0.02
sampler:
  mcmc:
    # Foreground steps reuse CAMB's spectra, and dragging takes many for each CAMB run.
    # A_L must follow the lensing power, and with fewer steps most CAMB runs are rejected.
    drag: true
    oversample_power: 0.7
    Rminus1_stop: 0.02
output: chains/joint_camb
