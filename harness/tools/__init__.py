"""What is built on runs: compare, search, history, selftest, doctor and the agent."""
