# CAMB's spectra from a polynomial, in the place of camb. It is built from the installed CAMB
# around the refs of the input, which takes a minute or two, and is then cached.
#
# It takes ombh2, omch2, tau, ns; logA or As; H0, cosmomc_theta or thetastar; and mnu and nnu.
# Any that is not given is Planck 2018's. r is linear, may be negative, and is 0 if not given.
# It derives H0, omegam, sigma8, cosmomc_theta, As and logA. Tensors have nt = 0 unless it is set.

# Fixed arguments of camb.set_params, as for camb.
extra_args: {}
# A parameter's range is its ref +/- 6 widths, and points outside it get zero likelihood. A width
# is Planck 2018's error, or that of a Gaussian prior if it is larger. Set others here, such as
# {ns: 0.01}; the amplitude's is that of logA.
widths: {}
# Where CAMB's runs are kept; null is soblike/ in $XDG_CACHE_HOME or ~/.cache. Safe to delete.
cache_folder: null
# Runs CAMB at every point instead, to reweight a chain. r stays linear, and may be negative.
exact: false

# Evaluations per second.
speed: 3000
# An error stops the run, instead of silently counting as zero likelihood.
stop_at_error: true
