# Laid over lcdm.yaml: Planck 2018's errors as independent Gaussian priors, about its best fit.
theta_MC_100:
  prior: {dist: norm, loc: 1.04091, scale: 0.00031}
ombh2:
  prior: {dist: norm, loc: 0.022383, scale: 0.00015}
omch2:
  prior: {dist: norm, loc: 0.12011, scale: 0.0012}
logA:
  prior: {dist: norm, loc: 3.0448, scale: 0.014}
ns:
  prior: {dist: norm, loc: 0.96605, scale: 0.0042}
