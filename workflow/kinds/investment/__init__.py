"""The investment game: what it solves, and how it reports."""
