"""The functions that make a `Table`: which numbers it has, and the text of its cells and footnotes."""
