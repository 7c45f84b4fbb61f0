"""The format of saved designs and results, and the writing of files.

A design, model or fit is pickled as one call of its ``restore`` function, on what `portable.pack` made of its
plain data. `pickling` turns that into bytes, and `read_write` writes them.
"""
