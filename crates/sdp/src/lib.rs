//! SDP offers and answers for MCPTT.
