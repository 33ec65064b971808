"""Plant and storage bid together under uncertainty (Gu, Wu and Kirschen 2024)."""
