//! The call core in simulated time.

mod allocation;
mod bursts;
mod client;
mod fairness;
mod first_words;
mod floor;
mod formats;
mod media;
mod nat;
mod partners;
mod rights;
mod sessions;
mod sim;
mod simulation;
mod single;
mod switches;
mod tunnel;
