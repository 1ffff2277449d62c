# Point data_file at your own dataset to run every input for SO on it.
soblike.BBLikelihood:
  data_file: example
