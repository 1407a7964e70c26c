"""The investment game: one coalition of one part, and the survey of the outages that precedes the game."""
