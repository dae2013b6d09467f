//! `mcx loadgen`, `mcx radio` and `mcx demo`, and their parts for tests and benchmarks.
//!
//! [`lab`] stands in for the network around a relay. [`traffic`] is the clients' packet engine,
//! which knows nothing of the API and so can drive other relays too. [`scenario`] joins the two.

pub mod capacity;
mod command;
mod demo;
pub mod interrupt;
pub mod lab;
mod protection;
pub mod radio;
pub mod scenario;
mod services;
mod speech;
pub mod text;
pub mod traffic;

pub use command::{Args, run};
pub use demo::{DemoArgs, demo};
