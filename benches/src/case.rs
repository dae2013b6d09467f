//! The workloads.

use std::fmt;

use clap::ValueEnum;
use mcx_loadgen::scenario::Calls;
use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Case {
    #[value(name = "1:1")]
    OneToOne,
    #[value(name = "1:100")]
    Hundred,
    #[value(name = "1:100-mixed")]
    HundredMixed,
    #[value(name = "1:1000")]
    Thousand,
    #[value(name = "1:1000-mixed")]
    ThousandMixed,
    #[value(name = "1:1-sockets")]
    OneToOneSockets,
    #[value(name = "1:100-sockets")]
    HundredSockets,
    #[value(name = "null-1:1000")]
    NullThousand,
    #[value(name = "null-1:1000-own-keys")]
    NullOwnKeys,
    #[value(name = "null-1:1-video")]
    NullVideo,
    #[value(name = "null-1:1000-own-keys-video")]
    NullOwnKeysVideo,
    #[value(name = "two-workers")]
    TwoWorkers,
    #[value(name = "small-calls")]
    SmallCalls,
    #[value(name = "1000-calls")]
    ThousandCalls,
    #[value(name = "10000-calls")]
    TenThousandCalls,
    Joins,
    Rekeys,
    #[value(name = "join-50")]
    JoinFifty,
    #[value(name = "join-5000")]
    JoinFiveThousand,
    #[value(name = "grant-10")]
    GrantTen,
    #[value(name = "grant-100")]
    GrantHundred,
    #[value(name = "grant-1000")]
    GrantThousand,
    #[value(name = "first-frame")]
    FirstFrame,
    Restart,
}

impl Case {
    pub const FAN_OUT: [Self; 4] = [
        Self::Hundred,
        Self::HundredMixed,
        Self::Thousand,
        Self::ThousandMixed,
    ];
    pub const NULL_CARD: [Self; 4] = [
        Self::NullThousand,
        Self::NullOwnKeys,
        Self::NullVideo,
        Self::NullOwnKeysVideo,
    ];
    pub const GRANTS: [Self; 3] = [Self::GrantTen, Self::GrantHundred, Self::GrantThousand];

    pub fn calls(self) -> Calls {
        let (count, listeners, second_group) = match self {
            Self::OneToOne | Self::OneToOneSockets | Self::NullVideo => (200, 1, 1),
            Self::Hundred | Self::HundredSockets | Self::TwoWorkers => (20, 100, 0),
            Self::HundredMixed => (20, 100, 50),
            Self::Thousand | Self::NullThousand | Self::NullOwnKeys | Self::NullOwnKeysVideo => {
                (4, 1000, 0)
            }
            Self::ThousandMixed => (4, 1000, 500),
            Self::SmallCalls => (47, 2, 0),
            Self::ThousandCalls | Self::Restart => (1000, 9, 0),
            Self::TenThousandCalls => (10_000, 9, 0),
            Self::Joins | Self::Rekeys => (200, 5, 2),
            Self::JoinFifty => (1, 49, 0),
            Self::JoinFiveThousand => (1, 4999, 0),
            Self::GrantTen => (1, 9, 0),
            Self::GrantHundred => (1, 99, 0),
            Self::GrantThousand => (1, 999, 0),
            Self::FirstFrame => (1, 1000, 0),
        };
        Calls {
            count,
            listeners,
            second_group,
            floor_control: Self::GRANTS.contains(&self)
                || matches!(self, Self::FirstFrame | Self::Restart),
        }
    }

    /// The place of a case among those whose listeners are behind the null card.
    pub fn place_on_null_card(self) -> Option<usize> {
        Self::NULL_CARD.iter().position(|&case| case == self)
    }

    /// Whether listeners have UDP sockets. Floor messages always go to sockets, so speech must too
    /// where the two are compared.
    pub fn has_sockets(self) -> bool {
        matches!(
            self,
            Self::OneToOneSockets | Self::HundredSockets | Self::FirstFrame
        )
    }

    /// Whether each listener is a gateway with a key and a stream of its own.
    pub fn has_own_keys(self) -> bool {
        matches!(self, Self::NullOwnKeys | Self::NullOwnKeysVideo)
    }

    /// The bytes after the RTP header.
    pub fn payload(self) -> usize {
        match self {
            Self::NullVideo | Self::NullOwnKeysVideo => 1200,
            _ => 33,
        }
    }

    pub fn workers(self) -> usize {
        if self == Self::TwoWorkers { 2 } else { 1 }
    }

    /// The case whose figures stand for the peers in this one. They have no groups to re-encrypt
    /// between, so they are held to the easier work.
    pub fn for_peers(self) -> Self {
        match self {
            Self::HundredMixed => Self::Hundred,
            Self::ThousandMixed => Self::Thousand,
            Self::NullOwnKeys => Self::NullThousand,
            other => other,
        }
    }
}

/// The name that the command line has for a value.
pub fn name(value: &impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no value is hidden");
    value.get_name().into()
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&name(self))
    }
}

impl Serialize for Case {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
