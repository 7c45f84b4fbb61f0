"""The variance of a statistic on a chain. The sections named here are those of docs/methods.md.

`analysis` puts it together: linearization, `replication` or `pgee_hotdeck`, as `options` says, and then the
`added_components` for an fpc or estimated totals. `joint_analysis` does the same for several statistics.
"""
