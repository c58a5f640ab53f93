"""A run in a file: the journal of its ledger, and the checkpoints of earlier formats."""
