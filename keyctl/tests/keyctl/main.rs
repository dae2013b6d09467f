//! The real sidecar, in this process, against a mock relay.

mod backup;
mod calls;
mod capture;
mod commands;
mod console;
mod etcd;
mod floor_options;
mod groups;
mod http;
mod inputs;
mod layers;
mod leg_options;
mod lifecycle;
mod link;
mod mikey;
mod owners;
mod patches;
mod records;
mod settings;
mod store;
mod succession;
mod support;
mod xml;
