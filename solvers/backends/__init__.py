"""Ipopt and HiGHS."""
