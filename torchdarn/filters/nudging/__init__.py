"""Residual nudging: the methods of Luo and Hoteit (2012, 2014)."""
