# r and the foregrounds, as BICEP2/Keck and Planck 2015 have them.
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
