"""The second stage: what an operator does once the actual outputs are known."""
