soblike.BBLikelihood:
  data_file: bkp.fits
  statistic: hl
  bands: [B2K, P217, P353]
  lmin: 20
  lmax: 200
