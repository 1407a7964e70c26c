"""The redispatch game: what it solves, and how it reports."""
