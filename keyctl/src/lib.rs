//! The sidecar: API, key lifecycle and store, and the operator's commands.
