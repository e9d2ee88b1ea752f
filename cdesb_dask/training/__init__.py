"""The fitting procedure, as tasks for any executor: splits, tuning, weights and the stack."""
