# @package _global_
# Analysis RMSE listed by DAPPER for Sakov and Oke (2008): 0.64. Its radius of 10 is a half-width of 18.2.
defaults:
  - /setting: sakov_oke_qg
  - override /model: quasi_geostrophic
  - override /observation: moving
  - override /filter: letkf
filter: {inflation: 1.04, localization: 18.2}
