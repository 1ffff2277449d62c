# A 95% limit needs a longer chain than a mean does.
mcmc:
  Rminus1_stop: 0.003
  Rminus1_cl_stop: 0.05
