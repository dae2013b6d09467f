//! The sidecar of mcx-relay: the HTTP API, the life of keys, and the store.
//!
//! A request goes from `api` to a use case in `service`, and from there to the `engine`, the one
//! thread that makes changes. That asks `plan` what the request changes in the `state`, puts it in
//! force through the link to the `relay`, and commits it to the `store`, or to etcd in a `cluster`.
//! MIKEY messages, which carry keys, are first opened by `identity` on other threads.
//!
//! The modules form layers, which `tests/keyctl/layers.rs` lists and checks. What is public serves
//! the operator's commands in `mcx-cli`.

pub mod admin;
mod api;
mod cluster;
mod engine;
mod events;
pub mod files;
mod identity;
pub mod json;
mod model;
mod plan;
pub mod preflight;
mod problem;
mod records;
mod relay;
mod server;
mod service;
pub mod settings;
mod state;
mod store;
mod telemetry;
pub mod time;
pub mod tls;
pub mod trouble;

pub use identity::Identities;
pub use model::{Uri, check_id, leg_field_takes_text};
pub use problem::Problem;
pub use server::Server;
