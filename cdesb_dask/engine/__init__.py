"""Clusters, and the stages of a job as work mapped over them."""
