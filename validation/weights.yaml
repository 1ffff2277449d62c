# Pixel weights compared. The last two cases have no foregrounds, as in the paper's appendix.
template: {source: gaussian, residual_lensing: 0.35}
covariance: {method: calibrated, simulations: 20}

validation:
  realisations: 100
  chains: 10
  chain_samples: 2000
  cases:
    optimal weights for no delensing: {settings: {template: {source: none}}}
    hits weights: {settings: {sat: {weights: hits}}}
    uniform weights: {settings: {sat: {weights: uniform}}}
    three bands, optimal:
      settings: &central
        sat:
          # The three bands coadded, since nothing is cleaned.
          cleaned_noise_uk_arcmin: 1.77
          bands: &bands
            f093: {frequency: 93, fwhm_arcmin: 30, noise_uk_arcmin: 2.5, ell_knee: 25, alpha_knee: -2.5}
            f145: {frequency: 145, fwhm_arcmin: 17, noise_uk_arcmin: 2.8, ell_knee: 25}
            f225: {frequency: 225, fwhm_arcmin: 11, noise_uk_arcmin: 5.5, ell_knee: 35}
        sky: {foregrounds: {A_dust: 0, A_sync: 0}}
        template: {source: none}
      fit: {foregrounds: false}
    three bands, hybrid:
      settings: {<<: *central, sat: {bands: *bands, weights: hybrid}}
      fit: {foregrounds: false}
