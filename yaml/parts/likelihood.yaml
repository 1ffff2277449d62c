# Point data_file at your own dataset to run every input in this folder on it.
soblike.BBLikelihood:
  data_file: example
