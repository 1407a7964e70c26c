"""One run of a study. This package joins the games, the workers and the store."""
