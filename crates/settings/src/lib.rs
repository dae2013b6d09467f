//! Reads settings from TOML and the environment, with errors that say where the fault is.
//!
//! `PREFIX__SECTION__KEY=value` overrides `key` in `[section]`. The value is read as TOML, as a
//! string or as a list with commas, whichever the setting takes.

mod environment;

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::Table;
use toml::de::{DeTable, DeValue};

use self::environment::Override;

/// The largest settings file.
pub const MAX_LEN: usize = 1 << 20;

/// Where the Debian package keeps the settings.
const PACKAGED: &str = "/etc/mcx";

/// The settings file of a command: the one that the user named, else the one called `usual_name`
/// in the current folder, else the one in `/etc/mcx`.
pub fn locate(named: Option<&Path>, usual_name: &str) -> PathBuf {
    match named {
        Some(file) => file.into(),
        None => first_present(Path::new(usual_name), Path::new(PACKAGED)),
    }
}

/// A file in a folder that we may not enter counts as present, so that the error says so.
fn first_present(local: &Path, packaged_folder: &Path) -> PathBuf {
    let packaged = packaged_folder.join(local);
    if local.exists() || matches!(packaged.try_exists(), Ok(false)) {
        local.into()
    } else {
        packaged
    }
}

/// Why the settings were refused, with the file and line or its environment variable.
#[derive(Debug, thiserror::Error)]
#[error("{location}: {cause}")]
pub struct Error {
    location: String,
    cause: String,
}

/// Reads `bytes`, the contents of `file`, and applies those of the variables in `environment`
/// that begin with `prefix`, such as `MCX_RELAY`.
pub fn parse<T: DeserializeOwned>(
    file: &Path,
    bytes: &[u8],
    prefix: &str,
    environment: impl IntoIterator<Item = (std::ffi::OsString, std::ffi::OsString)>,
) -> Result<T, Error> {
    let in_file = |cause: String| Error {
        location: file.display().to_string(),
        cause,
    };
    if bytes.len() > MAX_LEN {
        return Err(in_file(format!(
            "the file is over the limit of {MAX_LEN} bytes"
        )));
    }
    let text = mcx_documents::decode_text(bytes).map_err(|error| in_file(error.to_string()))?;
    let at = |offset: Option<usize>, cause: String| match offset.and_then(|at| text.get(..at)) {
        Some(before) => {
            let line = before.matches('\n').count() + 1;
            // Text that was copied from a web page has them, and they look like blanks.
            let content = text.lines().nth(line - 1).unwrap_or_default();
            let hint = match content.contains('\u{a0}') {
                true => "; the line has a no-break space in place of a blank",
                false => "",
            };
            Error {
                location: format!("{}, line {line}", file.display()),
                cause: cause + hint,
            }
        }
        None => in_file(cause),
    };
    let table: Table = toml::from_str(&text).map_err(|error| {
        at(
            error.span().map(|span| span.start),
            error.message().to_owned(),
        )
    })?;

    let mut overrides: Vec<_> = environment
        .into_iter()
        .filter_map(|(name, value)| Override::new(prefix, name.to_str()?, &value.to_string_lossy()))
        .collect();
    loop {
        let mut table = table.clone();
        overrides.iter().for_each(|item| item.apply(&mut table));
        let error = match serde_path_to_error::deserialize(table) {
            Ok(settings) => return Ok(settings),
            Err(error) => error,
        };
        let keys: Vec<&str> = (error.path().iter())
            .map_while(|segment| match segment {
                Segment::Map { key } => Some(key.as_str()),
                _ => None,
            })
            .collect();
        let message = with_range(&with_suggestion(error.inner().message()));
        let is_wrong_type = message.starts_with("invalid type");
        let cause = if keys.is_empty() {
            message
        } else {
            format!("{}: {message}", error.path())
        };
        let offset = offset_of(&text, &keys);
        let to_blame = |item: &&mut Override| {
            item.keys == keys
                || (offset.is_none() && item.keys.iter().zip(&keys).all(|(a, b)| a == b))
        };
        let culprit = if keys.is_empty() {
            None
        } else {
            overrides.iter_mut().find(to_blame)
        };
        let Some(item) = culprit else {
            return Err(at(offset, cause));
        };
        item.try_next_reading(cause, is_wrong_type)?;
    }
}

/// Where the last of `keys` is written.
fn offset_of(text: &str, keys: &[&str]) -> Option<usize> {
    let root = DeTable::parse(text).ok()?;
    let mut table = Some(root.get_ref());
    let mut offset = None;
    for name in keys {
        let (key, value) = table?.iter().find(|(key, _)| key.get_ref() == name)?;
        offset = Some(key.span().start);
        table = match value.get_ref() {
            DeValue::Table(inner) => Some(inner),
            _ => None,
        };
    }
    offset
}

/// Puts the range in place of the Rust type in serde's "expected u8".
pub fn with_range(message: &str) -> String {
    let Some((start, kind)) = message.rsplit_once("expected ") else {
        return message.to_owned();
    };
    let largest = match kind {
        "u8" => u8::MAX.into(),
        "u16" => u16::MAX.into(),
        "u32" => u32::MAX.into(),
        "u64" | "usize" => i64::MAX,
        "i64" => return format!("{start}expected a whole number"),
        _ => return message.to_owned(),
    };
    format!("{start}expected a whole number from 0 to {largest}")
}

/// Adds the nearest name to serde's "unknown field `a`, expected one of `b`, `c`".
fn with_suggestion(message: &str) -> String {
    let message = message.trim_end();
    if !message.starts_with("unknown ") {
        return message.to_owned();
    }
    let mut quoted = message.split('`').skip(1).step_by(2);
    let nearest = quoted.next().and_then(|given| {
        let given = given.to_ascii_lowercase();
        quoted
            .map(|known| (strsim::damerau_levenshtein(&given, known), known))
            .filter(|&(distance, known)| distance <= 1 + known.len() / 4)
            .min()
    });
    match nearest {
        Some((_, known)) => format!("{message}; did you mean `{known}`?"),
        None => message.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, Default, PartialEq, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Settings {
        media: Media,
    }

    #[derive(Debug, Default, PartialEq, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Media {
        workers: u8,
        name: String,
        listen: Vec<std::net::IpAddr>,
        pin: Vec<u8>,
        users: Vec<String>,
        plain: bool,
    }

    fn read(bytes: &[u8], environment: &[(&str, &str)]) -> Result<Settings, String> {
        let environment = environment
            .iter()
            .map(|(name, value)| (name.into(), value.into()));
        parse(Path::new("a.toml"), bytes, "MCX", environment).map_err(|error| error.to_string())
    }

    #[test]
    fn a_mistyped_key_gets_its_line_and_a_suggestion() {
        let error = read(b"# note\n[media]\nworker = 2\n", &[]).unwrap_err();
        assert!(
            error.starts_with("a.toml, line 3: media.worker: unknown field"),
            "{error}"
        );
        assert!(error.ends_with("did you mean `workers`?"), "{error}");
    }

    #[test]
    fn bad_values_and_bad_syntax_get_their_line() {
        let error = read(b"[media]\n\nlisten = [\"::1\", \"x\"]\n", &[]).unwrap_err();
        assert!(
            error.starts_with("a.toml, line 3: media.listen[1]: invalid IP"),
            "{error}"
        );
        assert!(
            read(b"[media]\nname = 'x\n", &[])
                .unwrap_err()
                .starts_with("a.toml, line 2:")
        );
    }

    #[test]
    fn a_no_break_space_is_named() {
        let error = read("[media]\nworkers =\u{a0}2\n".as_bytes(), &[]).unwrap_err();
        assert!(
            error.contains("line 2") && error.contains("no-break space"),
            "{error}"
        );
    }

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let text = "\u{feff}[media]\r\nworkers = 3\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(read(bytes, &[]).unwrap().media.workers, 3);
        }
    }

    fn with_variable(key: &str, value: &str) -> Result<Media, String> {
        read(b"", &[(&format!("MCX__MEDIA__{key}"), value)]).map(|settings| settings.media)
    }

    #[test]
    fn a_variable_gives_a_list_in_any_usual_form() {
        let listen = |value| {
            let addresses = with_variable("LISTEN", value).unwrap().listen;
            addresses
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        };
        assert_eq!(listen("192.0.2.1"), ["192.0.2.1"]);
        assert_eq!(listen("\"192.0.2.1\"\r"), ["192.0.2.1"]);
        assert!(listen("").is_empty());
        for value in [
            "192.0.2.1,::1",
            "192.0.2.1 ::1",
            "[192.0.2.1, ::1]",
            "['192.0.2.1', '::1']",
        ] {
            assert_eq!(listen(value), ["192.0.2.1", "::1"], "{value}");
        }
        assert_eq!(with_variable("PIN", "2").unwrap().pin, [2]);
        assert_eq!(with_variable("PIN", "2, 3").unwrap().pin, [2, 3]);
        assert_eq!(with_variable("USERS", "7").unwrap().users, ["7"]);
        assert_eq!(with_variable("USERS", "a b,c").unwrap().users, ["a b", "c"]);
        assert_eq!(with_variable("NAME", "a,b").unwrap().name, "a,b");
        for (value, expected) in [("True", true), ("1", true), ("off", false)] {
            assert_eq!(with_variable("PLAIN", value).unwrap().plain, expected);
        }
    }

    #[test]
    fn a_refused_variable_gets_the_real_cause() {
        for (key, value, cause) in [
            ("WORKERS", "300", "a whole number from 0 to 255"),
            ("WORKERS", "many", "a whole number from 0 to 255"),
            (
                "PIN",
                "1,300",
                "`300`, expected a whole number from 0 to 255",
            ),
            ("LISTEN", "192.0.2.300", "invalid IP address"),
            ("PLAIN", "perhaps", "expected a boolean"),
            ("WORKER", "1", "did you mean `workers`?"),
        ] {
            let error = with_variable(key, value).unwrap_err();
            assert!(error.contains(key) && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn a_file_here_goes_before_the_packaged_one() {
        let workspace = Path::new("../..");
        let found = |name| first_present(Path::new(name), workspace);
        assert_eq!(found("Cargo.toml"), Path::new("Cargo.toml"));
        assert_eq!(found("deny.toml"), workspace.join("deny.toml"));
        assert_eq!(found("none.toml"), Path::new("none.toml"));
    }

    #[test]
    fn the_environment_overrides_the_file() {
        let environment = [
            ("MCX__MEDIA__WORKERS", "4"),
            ("MCX__MEDIA__NAME", "7"),
            ("MCX_LOG", "x"),
        ];
        let media = read(b"[media]\nworkers = 1", &environment).unwrap().media;
        assert_eq!((media.workers, media.name.as_str()), (4, "7"));
        for name in ["MCX__MEDIA__WORKERS", "MCX__MEDAI__WORKERS"] {
            assert!(read(b"", &[(name, "many")]).unwrap_err().starts_with(name));
        }
    }
}
