//! The sidecar of mcx-relay: the HTTP API, the life of keys, the store, and the operator's commands.
//!
//! A request goes from `api` to the `engine`, the one thread that owns everything. That asks
//! `plan` what the request changes in the `state`, puts it in force in the relay, and commits it
//! to the `store`. MIKEY messages are first opened by `identity`, on other threads.

mod api;
mod audit;
mod cli;
mod cluster;
mod engine;
mod events;
mod files;
mod identity;
mod json;
mod model;
mod plan;
mod problem;
mod server;
mod settings;
mod state;
mod store;
mod survey;
mod telemetry;
mod time;

pub use cli::{Command, run};
pub use server::Server;
pub use survey::Survey;
