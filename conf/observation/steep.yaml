# (x / 2)(1 + (x / 10)^10): that of Grudzien and Bocquet (2022), with gamma = 11
name: steep
