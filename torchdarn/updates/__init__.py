"""Parts of an analysis that several filters share."""
