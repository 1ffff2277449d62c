# The set-up of Hertig et al. 2024. Try `--dry-run` first: it takes a cluster.
sat: {nside: 512}
lat: {nside: 2048, lmax: 4096}
template: {source: reconstruct}
covariance: {method: simulations, simulations: 500}
