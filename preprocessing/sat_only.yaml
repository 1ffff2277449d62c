# The SAT half of the paper, with a Gaussian stand-in for the lensing template.
template: {source: gaussian, residual_lensing: 0.35}
