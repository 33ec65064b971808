"""A market that is simulated from its participants' offers (Zhang et al. 2026, eqs. 27-47)."""
