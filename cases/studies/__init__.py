"""Each kind's settings, and the loading of its study files."""
