# x^3 / 5
name: cubic
