"""The optimal power flow in which a coalition of congested branches keeps its limits."""
