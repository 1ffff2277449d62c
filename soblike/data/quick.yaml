# What `soblike demo` runs: the paper's SATs, with the LAT cut short and few simulations.
lat: {lmax: 1024}
tracers: {estimator: gmv}
template: {source: reconstruct, simulations: 20}
covariance: {method: calibrated, simulations: 20}
