//! The operator's commands, `mcx keyctl`. Most are clients of a running sidecar's HTTP API; the
//! others work on files and on a store that no sidecar has open.

mod capture;
mod capture_audio;
mod client;
mod events;
mod facts;
mod groups;
mod login;
mod manage;
mod migrate;
mod node;
mod open;
mod output;
mod show;
mod store;
mod top;

use clap::Subcommand;

use self::capture::Capture;
pub use self::client::{Client, SettingsFile, Target};
use self::events::Events;
pub use self::facts::SidecarFacts;
use self::groups::Groups;
use self::login::Login;
use self::manage::{Calls, Keys, Legs, Send};
use self::node::{Drain, Log, Status};
use self::open::Open;
use self::top::Top;
use mcx_keyctl::Server;
pub use mcx_keyctl::trouble::Trouble;

/// The subcommands of `mcx keyctl`.
#[derive(Debug, Subcommand)]
#[non_exhaustive]
pub enum Command {
    /// Run the sidecar: the API, the keys and the store.
    Serve {
        #[command(flatten)]
        config: SettingsFile,
    },
    /// Open a MIKEY message, or give one to the sidecar.
    #[command(subcommand)]
    Mikey(Mikey),
    /// List, provision and revoke keys.
    Keys(Keys),
    /// List, show, make and end calls.
    Calls(Calls),
    /// List, add, change and remove the legs of a call.
    Legs(Legs),
    /// List, show, add and remove the documents of groups.
    Groups(Groups),
    /// Show the sidecar, its relay, the cluster's nodes and any troubles.
    Status(Status),
    /// Print events as they happen.
    Events(Events),
    /// Have the relay refuse new calls, and exit once the running ones have ended.
    Drain(Drain),
    /// Show or change what the running sidecar and relay log.
    Log(Log),
    /// Log the running sidecar in at the OpenID server, once, with a browser.
    Login(Login),
    /// Explain the streams in a packet capture, and decrypt it.
    Capture(Capture),
    /// Back up the store, restore it, change its key, or move it into etcd.
    #[command(subcommand)]
    Store(store::Store),
    /// Watch calls, talkers, rates and drops.
    Top(Top),
}

#[derive(Debug, Subcommand)]
pub enum Mikey {
    /// Verify and open an I_MESSAGE offline, whatever its age and signer.
    Open(Open),
    /// Give an I_MESSAGE to the sidecar.
    Send(Send),
}

/// Carries out a subcommand, and prints its result.
pub fn run(command: Command) -> anyhow::Result<()> {
    output::print(&command.execute()?)
}

impl Command {
    /// Carries out the subcommand, and returns what [`run`] would print.
    pub fn execute(self) -> anyhow::Result<String> {
        match self {
            Self::Serve { config } => Server::start(&config.path())?.run().map(|()| String::new()),
            Self::Mikey(Mikey::Open(open)) => open.run(),
            Self::Mikey(Mikey::Send(send)) => send.run(),
            Self::Keys(keys) => keys.run(),
            Self::Calls(calls) => calls.run(),
            Self::Legs(legs) => legs.run(),
            Self::Groups(groups) => groups.run(),
            Self::Status(status) => status.run(),
            Self::Events(events) => events.run(),
            Self::Drain(drain) => drain.run(),
            Self::Log(log) => log.run(),
            Self::Login(login) => login.run(),
            Self::Capture(capture) => capture.run(),
            Self::Store(store) => store.run(),
            Self::Top(top) => top.run(),
        }
    }
}
