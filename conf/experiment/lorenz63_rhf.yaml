# @package _global_
# Listed by DAPPER for Anderson (2010). Analysis RMSE: 0.94, for its filter without tails and a deflation of 0.95.
defaults:
  - /setting: anderson_2010_lorenz63
  - override /model: lorenz63
  - override /observation: linear
  - override /filter: rhf
filter: {rotate: true}
