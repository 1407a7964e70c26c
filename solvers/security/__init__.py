"""The DC kernel: the secure dispatch of a block of steps, and the load that its outages lose."""
