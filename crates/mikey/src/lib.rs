//! MIKEY-SAKKE messages for MCPTT.
