//! Keeping the floor server's journal, and going on from it after a crash or a failover.

use mcx_floor::{CallType, SavedTalker};
use mcx_link::FloorChange;

use super::LocalFloor;
use crate::call::floor::journal::{NotedFloor, NotedTalker};
use crate::call::floor::participants::{Remote, id_of_leg, options_of};
use crate::call::outlet::Outlet;

impl LocalFloor {
    /// Gives the floor back to those who had it when the last process ended.
    pub(super) fn resume(&mut self, outlet: &mut Outlet<'_>, noted: &NotedFloor) {
        if outlet.spec.floor.call_type == CallType::Broadcast {
            self.resume_initiator(outlet, noted.initiator);
        }
        let talkers = &noted.talkers;
        for talker in talkers {
            let Some(leg) = outlet
                .legs
                .iter()
                .find(|leg| leg.keys.leg.owner() == talker.leg)
            else {
                continue;
            };
            let id = match talker.ssrc {
                Some(ssrc) if leg.is_trunk => {
                    let remote = Remote {
                        trunk: leg.index,
                        ssrc,
                        user: None,
                        reference: talker.reference,
                    };
                    self.add_remote(outlet, remote)
                }
                _ => id_of_leg(leg.index),
            };
            let saved = SavedTalker {
                id,
                rank: talker.rank,
                media_ssrc: talker.ssrc,
            };
            self.drive(outlet, |server, now, out| {
                if server.resume_talker(saved, now).is_ok() {
                    server.repeat_taken(id, out);
                }
            });
        }
        if !talkers.is_empty() && self.server.talkers().len() == 0 {
            outlet
                .log
                .report_floor(outlet.cx, None, Default::default(), FloorChange::Idle);
        }
    }

    /// In a broadcast call without a marked initiator, the first talker has become that.
    fn resume_initiator(&mut self, outlet: &mut Outlet<'_>, initiator: Option<u32>) {
        let found = outlet
            .legs
            .iter()
            .find(|leg| Some(leg.keys.leg.owner()) == initiator);
        if let Some(leg) = found {
            let id = id_of_leg(leg.index);
            let mut options = options_of(leg);
            options.initiator = true;
            self.drive(outlet, |server, now, out| {
                server.set_options(id, options, now, out)
            });
        }
    }

    pub fn refresh_notes(&mut self, outlet: &Outlet<'_>) {
        self.journal.expire();
        self.write_journal(outlet);
    }

    pub(super) fn write_journal(&mut self, outlet: &Outlet<'_>) {
        let noted = |talker: SavedTalker| {
            let leg = outlet.legs.get(self.remotes.leg_of(talker.id));
            let remote = self.remotes.get(talker.id);
            NotedTalker {
                leg: leg.map_or(0, |leg| leg.keys.leg.owner()),
                rank: talker.rank,
                ssrc: remote
                    .map(|remote| remote.ssrc)
                    .or(self.server.announced_ssrc(talker.id)),
                reference: remote.and_then(|remote| remote.reference),
            }
        };
        if outlet.spec.floor.call_type == CallType::Broadcast
            && let Some(talker) = self
                .server
                .saved_talkers()
                .find(|talker| self.server.is_initiator(talker.id))
        {
            self.journal
                .write_initiator(&outlet.cx.marks, noted(talker).leg, outlet.cx.now.wall);
        }
        let count = self.server.saved_talkers().count();
        let talkers = self.server.saved_talkers().map(noted);
        self.journal.write(
            &outlet.cx.marks,
            self.server.next_sequence(),
            count,
            talkers,
            outlet.cx.now.wall,
        );
    }
}
