"""Users' frames: read, group and compare their columns, and probe users' functions of them."""
