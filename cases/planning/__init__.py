"""What the three kinds of plan share: settings, profiles, supply, candidates, discounting and players."""
