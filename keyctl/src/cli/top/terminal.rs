//! The terminal, taken over and given back.

use std::io::{self, Read, Write};
use std::thread;

use rustix::termios::{self, OptionalActions, Termios};
use tokio::signal::unix::{SignalKind, signal};

/// The alternate screen, without cursor or wrapping; and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[m\x1b[?7h\x1b[?25h\x1b[?1049l";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Input {
    Quit,
    Resized,
    Lines(isize),
    Pages(isize),
    Top,
    NextOrder,
}

const KEYS: [(&[u8], Input); 18] = [
    (b"q", Input::Quit),
    (b"\x03", Input::Quit),
    (b"\x04", Input::Quit),
    (b"\x1c", Input::Quit),
    (b"s", Input::NextOrder),
    (b"j", Input::Lines(1)),
    (b"k", Input::Lines(-1)),
    (b"\x1b[B", Input::Lines(1)),
    (b"\x1b[A", Input::Lines(-1)),
    (b"\x1bOB", Input::Lines(1)),
    (b"\x1bOA", Input::Lines(-1)),
    (b" ", Input::Pages(1)),
    (b"b", Input::Pages(-1)),
    (b"\x1b[6~", Input::Pages(1)),
    (b"\x1b[5~", Input::Pages(-1)),
    (b"g", Input::Top),
    (b"\x1b[H", Input::Top),
    (b"\x1b[1~", Input::Top),
];

/// Dropping it restores the terminal.
pub struct Terminal(Termios);

impl Terminal {
    /// `report` gets keys and signals, from threads that last as long as the process.
    pub fn take(report: impl Fn(Input) + Clone + Send + 'static) -> io::Result<Self> {
        watch_signals(report.clone())?;
        let terminal = Self(termios::tcgetattr(io::stdin())?);
        let mut raw = terminal.0.clone();
        raw.make_raw();
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
        thread::spawn(move || read_keys(report));
        write(ENTER).map(|()| terminal)
    }

    /// Columns and rows. A serial line has none to tell.
    pub fn size() -> Option<(usize, usize)> {
        let size = termios::tcgetwinsize(io::stdout()).ok()?;
        (size.ws_col > 0 && size.ws_row > 0).then(|| (size.ws_col.into(), size.ws_row.into()))
    }

    /// Line number `heading` is set off from the others.
    pub fn draw(&self, lines: &[String], heading: usize) -> io::Result<()> {
        let place = |(index, line): (usize, &String)| {
            let style = if index == heading { "\x1b[7m" } else { "" };
            format!("\x1b[{}H\x1b[K{style}{line}\x1b[m", index + 1)
        };
        write(&String::from_iter(lines.iter().enumerate().map(place)))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // These fail only if the terminal is gone.
        let _ = write(LEAVE);
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Flush, &self.0);
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}

fn read_keys(report: impl Fn(Input)) {
    let mut buffer = [0; 256];
    while let Ok(len @ 1..) = io::stdin().read(&mut buffer) {
        for start in 0..len {
            let typed = &buffer[start..len];
            if let Some((_, input)) = KEYS.iter().find(|(key, _)| typed.starts_with(key)) {
                report(*input);
            }
        }
    }
    report(Input::Quit);
}

fn watch_signals(report: impl Fn(Input) + Clone + Send + 'static) -> io::Result<()> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_io().build()?;
    for (kind, input) in [
        (SignalKind::interrupt(), Input::Quit),
        (SignalKind::terminate(), Input::Quit),
        (SignalKind::hangup(), Input::Quit),
        (SignalKind::quit(), Input::Quit),
        (SignalKind::window_change(), Input::Resized),
    ] {
        let (mut signals, report) = (runtime.block_on(async { signal(kind) })?, report.clone());
        runtime.spawn(async move {
            while signals.recv().await.is_some() {
                report(input);
            }
        });
    }
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}
