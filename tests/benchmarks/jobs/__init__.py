"""What each tool is timed on.

A module's ``prepare(folder, workload, variant)`` imports its tool and loads the data. It returns the
function to time, which gives standard errors by coefficient name. ``r.R`` does the same for R.
"""
