mcmc:
  Rminus1_stop: 0.01
  # Mixes independent draws into the random walk. Without this line the posterior is the
  # same, and takes several times longer.
  callback_function: import_module('soblike').independent_steps
  # Every parameter costs about the same, so none is oversampled.
  oversample_power: 0
  # The proposals are close to the posterior's widths, so learning can start at once.
  learn_proposal_Rminus1_max: 30
