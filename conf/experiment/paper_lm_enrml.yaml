# @package _global_
# The approximate LM-EnRML on cubic observations.
defaults:
  - /setting: paper
  - override /filter: lm_enrml
repeats: 32
