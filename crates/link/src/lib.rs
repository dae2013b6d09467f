//! Messages between the sidecar and the relay.
