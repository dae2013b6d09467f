//! Who is in the calls of `mcx demo --stay`, and what they say.

use super::incident::{CALL, FIRE, POLICE};

const MEDICAL: &str = "sip:medical@example.org";

/// A group, and in how many hours its key expires.
pub struct Group {
    pub uri: &'static str,
    pub key_hours: u64,
}

/// One call. Its lines are said over and over.
pub struct Scene {
    pub call: &'static str,
    pub group: &'static str,
    pub units: &'static [Unit],
    pub lines: &'static [Line],
}

/// A radio in a call.
pub struct Unit {
    pub name: &'static str,
    pub group: &'static str,
    pub priority: u8,
    pub fault: Option<Fault>,
}

/// Something for the console to diagnose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    LosesPackets,
    /// The server never gets its client-server key.
    NotRegistered,
}

/// A talk burst.
pub struct Line {
    pub cue: Cue,
    pub unit: &'static str,
    pub words: &'static str,
}

/// When a unit presses its button.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cue {
    /// Once everybody has finished.
    InTurn,
    /// While the line before is being said, so that it is queued.
    Early,
    /// Likewise, but with the emergency button.
    Emergency,
}

const fn unit(name: &'static str, group: &'static str) -> Unit {
    Unit {
        name,
        group,
        priority: 0,
        fault: None,
    }
}

const fn line(cue: Cue, unit: &'static str, words: &'static str) -> Line {
    Line { cue, unit, words }
}

pub const GROUPS: [Group; 3] = [
    Group {
        uri: FIRE,
        key_hours: 30 * 24,
    },
    Group {
        uri: POLICE,
        key_hours: 14 * 24,
    },
    Group {
        uri: MEDICAL,
        key_hours: 20,
    },
];

#[rustfmt::skip]
pub const SCENES: [Scene; 3] = {
    use Cue::{Early, Emergency, InTurn};
    [
        Scene {
            call: CALL,
            group: FIRE,
            units: &[
                Unit { priority: 5, ..unit("command", FIRE) },
                unit("engine-7", FIRE),
                Unit { fault: Some(Fault::LosesPackets), ..unit("ladder-2", FIRE) },
                unit("patrol-9", POLICE),
                Unit { fault: Some(Fault::NotRegistered), ..unit("tanker-3", FIRE) },
            ],
            lines: &[
                line(InTurn, "command", "All units, this is command. Report your positions."),
                line(Early, "engine-7", "Engine seven is at the front door. Smoke on the second floor."),
                line(Early, "ladder-2", "Ladder two is in the yard, raising the ladder."),
                line(InTurn, "patrol-9", "Patrol nine. Mill Street is closed in both directions."),
                line(InTurn, "engine-7", "Engine seven. We are on the stairs with one hose, and we need more water up here."),
                line(Emergency, "patrol-9", "Emergency! The roof is going. Get out now."),
                line(Early, "command", "Everybody out. I say again, everybody out."),
                line(InTurn, "engine-7", "Engine seven, all out."),
                line(Early, "ladder-2", "Ladder two, all out. Nobody is hurt."),
                line(InTurn, "command", "Understood. We fight it from outside."),
            ],
        },
        Scene {
            call: "ambulances",
            group: MEDICAL,
            units: &[unit("hospital", MEDICAL), unit("medic-1", MEDICAL), unit("medic-4", MEDICAL)],
            lines: &[
                line(InTurn, "medic-1", "Medic one is standing by at Mill Street. No patients so far."),
                line(InTurn, "hospital", "Thank you, medic one. We have four beds ready."),
                line(Early, "medic-4", "Medic four is on its way, six minutes out."),
            ],
        },
        Scene {
            call: "traffic",
            group: POLICE,
            units: &[unit("control", POLICE), unit("patrol-4", POLICE), unit("patrol-6", POLICE)],
            lines: &[
                line(InTurn, "control", "Patrol four, send the traffic over the north bridge."),
                line(InTurn, "patrol-4", "Patrol four, will do. The queue reaches back to the station."),
                line(InTurn, "patrol-6", "Patrol six can take the station."),
            ],
        },
    ]
};
