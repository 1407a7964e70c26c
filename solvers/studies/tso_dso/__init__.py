"""Transmission expansion with distribution feeders, and microgrids that answer a flexibility price."""
