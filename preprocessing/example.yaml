# The dataset behind `data_file: example`: the demo's set-up, with the paper's four estimators.
lat: {lmax: 1024}
template: {source: reconstruct, simulations: 20}
covariance: {method: calibrated, simulations: 20}
