//! The relay process: call core and packet I/O.
