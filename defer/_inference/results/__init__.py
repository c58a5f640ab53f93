"""From a ledger to a Posterior."""
