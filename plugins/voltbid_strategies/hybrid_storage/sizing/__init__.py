"""``voltbid study size``: each storage's capacity against its cost (Zhang 2026, section IV)."""
