//! Figures and lines for people to read.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Like `println!`, but a closed pipe does not cut the cleaning up short.
macro_rules! say {
    ($($arguments:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($arguments)*);
    }};
}
pub(crate) use say;

/// A whole number with its thousands set apart: `12,345`.
pub fn count(number: f64) -> String {
    let mut digits = format!("{:.0}", number.max(0.0));
    for place in (1..=(digits.len() - 1) / 3).map(|group| group * 4 - 1) {
        digits.insert(digits.len() - place, ',');
    }
    digits
}

/// A time in the unit that suits it.
pub fn time(microseconds: f64) -> String {
    match microseconds {
        ..10.0 => format!("{microseconds:.2} µs"),
        ..1e3 => format!("{microseconds:.0} µs"),
        ..1e4 => format!("{:.2} ms", microseconds / 1e3),
        ..1e6 => format!("{:.1} ms", microseconds / 1e3),
        _ => format!("{:.2} s", microseconds / 1e6),
    }
}

/// A path as one word of a shell command.
pub(crate) fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    match text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-+".contains(c))
    {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// Progress on standard error: one line that is rewritten on a terminal, and at most a line a
/// second elsewhere.
pub(crate) struct Progress {
    terminal: bool,
    last_shown: Mutex<Instant>,
}

impl Progress {
    pub fn new() -> Self {
        Self {
            terminal: io::stderr().is_terminal(),
            last_shown: Mutex::new(Instant::now()),
        }
    }

    /// Shows a passing state, unless one was shown a moment ago.
    pub fn update(&self, line: impl FnOnce() -> String) {
        let mut last_shown = self.last_shown.lock().expect("no holder panics");
        let (interval, end) = if self.terminal {
            (100, "")
        } else {
            (900, "\n")
        };
        if last_shown.elapsed() >= Duration::from_millis(interval) {
            *last_shown = Instant::now();
            self.write(&line(), end);
        }
    }

    /// Shows a line that stays.
    pub fn note(&self, line: &str) {
        self.write(line, "\n");
    }

    pub fn clear(&self) {
        self.write("", "");
    }

    fn write(&self, line: &str, end: &str) {
        let erase = if self.terminal { "\r\x1b[K" } else { "" };
        let _ = io::stderr().write_all(format!("{erase}{line}{end}").as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_are_set_apart() {
        let shown = [0.0, 999.0, 999.6, 123_456.0, 1_234_567.0].map(count);
        assert_eq!(shown, ["0", "999", "1,000", "123,456", "1,234,567"]);
    }
}
