//! The relay process: the data plane of mcx-relay.
//!
//! [`engine`] is the call core, `io` the back ends that drive it, `worker` the thread that joins
//! the two, and `control` what talks to the sidecar and the operator.

mod control;
#[doc(hidden)]
pub mod engine;
mod io;
mod settings;
mod survey;
mod worker;

pub use control::{Start, run};
pub use settings::Settings;
pub use survey::Survey;
