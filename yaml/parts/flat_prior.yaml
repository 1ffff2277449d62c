# Laid over lcdm.yaml, for fits that include Planck's likelihood.
theta_MC_100:
  prior: {min: 1.03, max: 1.05}
ombh2:
  prior: {min: 0.005, max: 0.1}
omch2:
  prior: {min: 0.01, max: 0.99}
logA:
  prior: {min: 1.6, max: 3.9}
ns:
  prior: {min: 0.8, max: 1.2}
