# The ensembles behind docs/validation.md. First make the stand-in skies:
#   python scripts/make_stand_in_sky.py PYSM_NSIDE64_FOLDER output/stand_in
template: {source: gaussian, residual_lensing: 0.35}
# One covariance serves every sky, as in the paper.
covariance: {method: simulations, simulations: 500, fit_foregrounds: false}

validation:
  realisations: 100
  chains: 10
  chain_samples: 2000
  cases:
    uniform SEDs: {realisations: 300}
    r = 0.01:
      settings:
        sky: {r: 0.01}
        covariance: &few {method: calibrated, simulations: 20}
      chains: 0

    d1s1 stand-in:
      settings: &d1s1
        sky:
          foregrounds:
            model: maps
            maps: &maps
              dust: ../output/stand_in/dust_353GHz.fits
              sync: ../output/stand_in/sync_30GHz.fits
              sync_frequency: 30
              beta_dust: ../output/stand_in/beta_dust.fits
              beta_sync: ../output/stand_in/beta_sync.fits
              small_scales_from: 128
              pixel_window: true
      fit: {moments: true}
      chains: 5
    dmsm stand-in:
      settings: &dmsm
        sky:
          foregrounds:
            model: maps
            maps: {<<: *maps, beta_sync: ../output/stand_in/beta_sync_stronger.fits}
      fit: {moments: true}
      chains: 5
    d1s1 stand-in, no moments: {settings: *d1s1, chains: 0}
    dmsm stand-in, no moments: {settings: *dmsm, chains: 0}
    d1s1 stand-in, Jeffreys:
      settings: *d1s1
      fit: {moments: true, jeffreys: true}
      delensing: true
      realisations: 5

    no neighbours: {settings: {covariance: {neighbours: 0}}, realisations: 300, chains: 0, delensing: true}
    one neighbour: {settings: {covariance: {neighbours: 1}}, realisations: 300, chains: 0, delensing: true}
    calibrated on 20:
      settings: {covariance: *few}
      realisations: 300
      chains: 0
      delensing: true

    Hamimeche-Lewis: {fit: {statistic: hl}, delensing: true}
    A_L to 1%: {fit: {lensing_prior: 0.01}, chains: 0, delensing: true}
    A_L free: {fit: {lensing_prior: free}, chains: 0, delensing: true}

    35% of the lensing:
      settings:
        sky: {lensing_amplitude: 0.35}
        covariance: {<<: *few, lensing_amplitude: 0.35}
      delensing: false
      chains: 0
    template subtracted: {settings: {template: {subtract: true}, covariance: *few}, chains: 0, realisations: 20}
