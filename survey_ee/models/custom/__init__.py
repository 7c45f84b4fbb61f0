"""Any smooth estimating equation that the user writes."""
