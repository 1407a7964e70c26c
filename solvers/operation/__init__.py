"""The optimal power flow, and the security-constrained one (SCOPF) with its contingency screening."""
