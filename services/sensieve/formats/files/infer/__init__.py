"""Works out what a file does not say: its layout, its date order, its decimal mark. `find_layout.py` is the way in."""
