//! When a certificate or a key set may be used.

use jiff::{SignedDuration, Timestamp};

use crate::Error;
use crate::xml::{Element, Writer};

/// `ValidFrom`, `ValidTo` and `Revoked`. The default is always valid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Validity {
    pub from: Option<Timestamp>,
    /// Valid to the end of this second.
    pub to: Option<Timestamp>,
    pub revoked: bool,
}

impl Validity {
    /// Whether it is unrevoked, and `now` is within its times.
    pub fn holds_at(&self, now: Timestamp) -> bool {
        !self.revoked
            && self.from.is_none_or(|from| from <= now)
            && self.to.is_none_or(|to| now.as_second() <= to.as_second())
    }

    /// An unreadable value is refused: to ignore it would be to trust a key for ever.
    pub(super) fn read(parent: Element) -> Result<Self, Error> {
        Ok(Self {
            from: parent.optional("ValidFrom", Element::time)?,
            to: parent.optional("ValidTo", last_second)?,
            revoked: parent
                .optional("Revoked", Element::boolean)?
                .unwrap_or(false),
        })
    }

    pub(super) fn write_times(&self, out: &mut Writer) {
        out.optional("ValidFrom", self.from);
        out.optional("ValidTo", self.to);
    }
}

/// A date alone includes the whole of its day.
fn last_second(element: Element) -> Result<Timestamp, Error> {
    let time = element.time()?;
    if element.text().len() > "2026-01-31".len() {
        return Ok(time);
    }
    let rest_of_day = SignedDuration::from_secs(86_399);
    Ok(time.checked_add(rest_of_day).unwrap_or(Timestamp::MAX))
}
