"""The equations and the independent check of each type of project."""
