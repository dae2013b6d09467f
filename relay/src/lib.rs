//! The relay process: the data plane of mcx-relay.
//!
//! [`mcx_core`] decides what happens to each packet. `io` has the back ends that feed it, `worker`
//! is the thread that joins the two, and `control` talks to the sidecar and the operator.

mod clock;
mod control;
mod io;
mod settings;
mod survey;
mod worker;

pub use control::{Start, run};
pub use settings::Settings;
pub use survey::{BackendTrial, HostRequirements, NetworkRequirements, XdpTrial};
