"""Unlike storages at one site, in energy and reserve markets (Zhang, Liu, Wang and Zhu 2026)."""
