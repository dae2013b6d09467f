//! `mcx radio`.

use mcx_loadgen::lab::Api;
use mcx_loadgen::radio::{self, JoinArgs, KeysArgs};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Join a call, press and play a WAV file, and write what is heard
    Join {
        #[command(flatten)]
        args: Box<JoinArgs>,
        #[command(flatten)]
        target: mcx_cli::Target,
    },
    /// Write the MIKEY messages that carry a group's key and a user's, signed in a lab
    Keys(KeysArgs),
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Join { args, target } => {
            anyhow::ensure!(!target.json, "the radio has no --json");
            let client = target.connect()?;
            let api = Api::with_client(client.http, client.url.as_str(), &client.token);
            radio::join(&args, &api)
        }
        Command::Keys(args) => radio::write_keys(&args),
    }
}
