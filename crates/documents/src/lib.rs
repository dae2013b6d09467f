//! KMS and group management documents (TS 33.179, TS 24.481).
