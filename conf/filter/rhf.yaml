# The serial, localized rank histogram filter.
name: rhf
