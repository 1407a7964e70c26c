"""What a study is: typed, frozen data, the readers that make it, and the bundled examples."""
