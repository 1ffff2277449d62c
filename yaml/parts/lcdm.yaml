# LCDM, with Planck's constraint on tau from its largest scales. The other priors are in
# flat_prior.yaml or planck_prior.yaml. soblike.EmulatedCMB is built around these refs.
theta_MC_100:
  ref: {dist: norm, loc: 1.0409, scale: 0.0002}
  proposal: 0.0003
  drop: true
  latex: 100\theta_\mathrm{MC}
cosmomc_theta:
  value: "lambda theta_MC_100: theta_MC_100 / 100"
  derived: false
ombh2:
  ref: {dist: norm, loc: 0.02237, scale: 0.0001}
  proposal: 0.0001
  latex: \Omega_\mathrm{b} h^2
omch2:
  ref: {dist: norm, loc: 0.1202, scale: 0.0005}
  proposal: 0.0005
  latex: \Omega_\mathrm{c} h^2
tau:
  prior: {dist: norm, loc: 0.0544, scale: 0.0073}
  ref: {dist: norm, loc: 0.056, scale: 0.002}
  proposal: 0.002
  latex: \tau
logA:
  ref: {dist: norm, loc: 3.048, scale: 0.004}
  proposal: 0.003
  drop: true
  latex: \ln(10^{10} A_\mathrm{s})
As:
  value: "lambda logA: 1e-10 * np.exp(logA)"
  latex: A_\mathrm{s}
ns:
  ref: {dist: norm, loc: 0.965, scale: 0.002}
  proposal: 0.003
  latex: n_\mathrm{s}
H0:
  latex: H_0
omegam:
  latex: \Omega_\mathrm{m}
sigma8:
  latex: \sigma_8
