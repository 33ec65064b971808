"""What a storage can do: its physics, its availability, and the headroom that awards leave."""
