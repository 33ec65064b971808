"""Reading price files: recognising a layout, and turning its rows into a series."""
