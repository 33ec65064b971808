"""Australia's National Electricity Market."""
