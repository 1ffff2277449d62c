soblike.BBLikelihood:
  statistic: hl
