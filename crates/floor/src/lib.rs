//! MCPTT floor control (TS 24.380): messages and the on-network server.
