//! Faults of the host in a node that is talking: one at a time in `outages`, and in seeded random
//! order in `seeded`. The other modules are the pieces of both, and suit a cluster too.

pub mod crew;
pub mod disk;
mod node;
mod outages;
pub mod promises;
pub mod schedule;
mod seeded;
