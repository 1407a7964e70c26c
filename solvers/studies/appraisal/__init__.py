"""The secure dispatch of a year's blocks, with a coalition of projects built."""
