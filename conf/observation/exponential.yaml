# exp(x^2 / 10)
name: exponential
