"""The variance of a statistic on a chain. Start reading at `analysis`, beside docs/methods.md."""
