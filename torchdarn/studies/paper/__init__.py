"""Every experiment of Luo and Hoteit (2014): the `studies` are run, and give the `claims` and the `figures`."""
