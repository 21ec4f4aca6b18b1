# The approximate Levenberg-Marquardt EnRML.
name: lm_enrml
