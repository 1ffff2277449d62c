# The paper's results table on the true PySM skies, whose templates PySM downloads.
template: {source: gaussian, residual_lensing: 0.35}
covariance: {method: simulations, simulations: 500, fit_foregrounds: false}

validation:
  cases:
    d0s0: {settings: {sky: {foregrounds: {model: d0s0}}}}
    d0s0, r = 0.01: {settings: {sky: {r: 0.01, foregrounds: {model: d0s0}}}}
    d1s1: {settings: {sky: {foregrounds: {model: d1s1}}}, fit: {moments: true}}
    dmsm: {settings: {sky: {foregrounds: {model: dmsm}}}, fit: {moments: true}}
