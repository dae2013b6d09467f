//! Simulated clients, the lab KMS and group manager, and the demo.
