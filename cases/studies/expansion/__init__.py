"""Studies of what to build and when: on a scenario tree, or in stages, which are a tree without branches."""
