//! Multi-talker control and dual floor.

use mcx_floor::*;

use crate::call::*;

fn multi(max_talkers: u8) -> Config {
    Config {
        max_talkers,
        ..Config::default()
    }
}

/// Participant 1 overrides participant 0.
fn overridden(indicator: Indicator) -> Call {
    let mut call = Call::taken(
        Config {
            dual_floor: true,
            ..Config::default()
        },
        4,
        unit,
    );
    call.request(2);
    call.request_as(1, indicator);
    call.expect(&[
        "Deny 1 to 2",
        "Granted dual to 1",
        "Taken dual to all but 1",
    ]);
    assert!(call.media(0) && call.media(1));
    call
}

#[test]
fn several_talk_up_to_the_limit_and_taken_lists_them() {
    let mut call = Call::taken(multi(2), 3, unit);
    call.request(1);
    call.request(2);
    call.expect(&["Granted to 1", "Taken to all but 1", "Deny 1 to 2"]);
    let taken = call.last(Kind::Taken);
    assert_eq!(
        taken.indicator,
        Some(Indicator::NORMAL | Indicator::MULTI_TALKER)
    );
    let users = ["sip:engine-0@example.org", "sip:engine-1@example.org"];
    assert!(taken.granted_users.unwrap().iter().eq(users));
    assert!(
        taken
            .granted_ssrcs
            .unwrap()
            .iter()
            .eq([floor_ssrc(0), floor_ssrc(1)])
    );
}

#[test]
fn each_talker_has_its_own_timers_and_the_last_one_frees_the_floor() {
    let mut call = Call::taken(multi(2), 3, unit);
    call.request(1);
    call.skip();
    assert!(call.talk(1, 4000));
    call.expect(&["ReleaseMultiTalker to all but 0", "Taken to 0"]);
    let release = call.last(Kind::ReleaseMultiTalker);
    assert_eq!(
        (release.user_id, release.ssrc),
        (Some("sip:engine-0@example.org"), Some(floor_ssrc(0)))
    );
    call.release(1);
    call.expect(&["Idle to all"]);
}

#[test]
fn a_talker_who_leaves_is_named() {
    let mut call = Call::taken(multi(2), 3, unit);
    call.request(1);
    call.skip();
    call.leave(1);
    call.expect(&["ReleaseMultiTalker to all but 1"]);
    assert_eq!(
        call.last(Kind::ReleaseMultiTalker).user_id,
        Some("sip:engine-1@example.org")
    );
}

#[test]
fn each_emergency_revokes_one_talker_lowest_priority_first() {
    let mut call = Call::taken(multi(3), 5, unit);
    call.request_at(1, 1);
    call.request_at(2, 2);
    call.skip();
    for id in [3, 3, 4] {
        call.request_as(id, Indicator::EMERGENCY);
    }
    call.expect(&["Revoke 4 to 1", "Revoke 4 to 2"]);
    call.wait(3000);
    assert_eq!(call.talkers(), [0, 3, 4]);
}

#[test]
fn a_changed_limit_applies_at_once() {
    let mut call = Call::taken(multi(2), 3, queueing_unit);
    call.request_at(1, 1);
    call.request(2);
    call.configure(multi(3));
    assert_eq!(call.talkers(), [0, 1, 2]);
    call.skip();
    call.configure(multi(2));
    call.expect(&[
        "Revoke 6 to 1",
        "ReleaseMultiTalker to all but 1",
        "Taken to 1",
    ]);
    assert_eq!(call.talkers(), [0, 2]);
}

#[test]
fn a_list_of_users_that_does_not_fit_is_left_out() {
    let long = |id| Participant {
        user: Some(format!("sip:{id:0251}").into()),
        ..unit(id)
    };
    let mut call = Call::new(multi(16), 16, long);
    (0..16).for_each(|id| call.request(id));
    let taken = call.last(Kind::Taken);
    assert_eq!(
        (taken.granted_party.unwrap().len(), taken.granted_users),
        (255, None)
    );
    assert_eq!(taken.granted_ssrcs.unwrap().iter().count(), 16);
}

#[test]
fn the_overridden_talker_goes_on_after_the_override() {
    let mut call = overridden(Indicator::EMERGENCY);
    call.release(1);
    call.expect(&["Idle dual to all", "Taken to all but 0"]);
    assert_eq!(call.talkers(), [0]);
}

#[test]
fn the_overriding_talker_inherits_the_floor() {
    let mut call = overridden(Indicator::EMERGENCY);
    call.release(0);
    call.release(1);
    call.expect(&["Taken to all but 1", "Idle to all"]);
}

#[test]
fn a_late_entrant_learns_of_both_floors() {
    let mut call = overridden(Indicator::EMERGENCY);
    call.join(4, unit(4), Join::Announce);
    call.expect(&["Taken to 4", "Taken dual to 4"]);
}

#[test]
fn a_third_must_outrank_both() {
    let mut call = overridden(Indicator::IMMINENT_PERIL);
    call.request_as(2, Indicator::IMMINENT_PERIL);
    call.request_as(3, Indicator::EMERGENCY);
    call.expect(&["Deny 1 to 2", "Revoke 4 to 0"]);
    call.release(0);
    assert_eq!(call.talkers(), [1, 3]);
}

#[test]
fn switching_dual_floor_off_leaves_the_more_urgent_talker() {
    let mut call = overridden(Indicator::EMERGENCY);
    call.configure(Config::default());
    call.expect(&["Revoke 6 to 0", "Taken to all but 1"]);
    assert_eq!(call.talkers(), [1]);
}
