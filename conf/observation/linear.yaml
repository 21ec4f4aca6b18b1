# x
name: linear
