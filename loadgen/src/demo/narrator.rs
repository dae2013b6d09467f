//! The demo's voice.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Result;

use crate::interrupt;
use crate::text::say;

const BOLD: &str = "1";
const FAINT: &str = "2";
const GREEN: &str = "32";

pub struct Narrator {
    /// Somebody is watching, so the lines come at a pace that can be read.
    watched: bool,
    coloured: bool,
    chapters: usize,
}

impl Narrator {
    pub fn new() -> Self {
        let watched = io::stdout().is_terminal();
        let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        Self {
            watched,
            coloured: watched && !plain,
            chapters: 0,
        }
    }

    pub fn title(&self, text: &str) {
        say!("{}", self.styled(BOLD, text));
    }

    pub fn chapter(&mut self, title: &str) -> Result<()> {
        self.breathe(350)?;
        self.chapters += 1;
        self.title(&format!("\n{}. {title}", self.chapters));
        Ok(())
    }

    /// Background to the facts around it.
    pub fn aside(&self, text: &str) {
        for line in text.split('\n') {
            say!("{}", self.styled(FAINT, format!("   {line}").trim_end()));
        }
    }

    /// Something that was just seen to happen.
    pub fn fact(&self, text: &str) -> Result<()> {
        say!("   {} {text}", self.styled(GREEN, "✓"));
        self.breathe(150)
    }

    fn breathe(&self, milliseconds: u64) -> Result<()> {
        interrupt::sleep(Duration::from_millis(
            milliseconds * u64::from(self.watched),
        ))
    }

    fn styled(&self, style: &str, text: &str) -> String {
        match self.coloured {
            true => format!("\x1b[{style}m{text}\x1b[0m"),
            false => text.into(),
        }
    }
}
