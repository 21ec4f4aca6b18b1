# arctan x
name: arctan
