"""Risk sets, the partial likelihoods of Cox and of Fine and Gray, and curves of survival and incidence."""
