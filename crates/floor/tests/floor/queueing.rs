//! The queue, pre-emption and the dispatcher's commands.

use mcx_floor::{ParticipantId as Id, *};

use crate::call::*;

fn taken() -> Call {
    Call::taken(Config::default(), 5, queueing_unit)
}

fn without_queueing() -> Call {
    Call::taken(Config::default(), 5, unit)
}

#[test]
fn the_queue_is_ordered_by_priority_then_arrival() {
    let mut call = taken();
    call.request_at(1, 2);
    call.request_at(2, 2);
    call.skip();
    call.request_at(3, 4);
    assert_eq!(call.queue(), [3, 1, 2]);
    call.expect(&[
        "QueuePositionInfo 1 to 3",
        "QueuePositionInfo 2 to 1",
        "QueuePositionInfo 3 to 2",
    ]);
    call.expect_events(&[Event::Queued {
        id: Id(3),
        position: 1,
    }]);
    let info = call.last(Kind::QueuePositionInfo);
    assert_eq!(
        info.queue_info,
        Some(QueueInfo {
            position: 3,
            priority: 2
        })
    );
    assert_eq!(
        info.indicator,
        Some(Indicator::NORMAL | Indicator::QUEUEING)
    );
}

#[test]
fn a_repeated_request_keeps_its_place_and_a_changed_one_moves() {
    let mut call = taken();
    call.request_at(1, 2);
    call.request_at(2, 2);
    call.skip();
    call.request_at(1, 2);
    call.expect(&["QueuePositionInfo 1 to 1"]);
    call.request_at(2, 3);
    assert_eq!(call.queue(), [2, 1]);
}

#[test]
fn the_head_is_granted_without_an_idle_and_reminded_on_t20() {
    let mut call = taken();
    call.request(1);
    call.skip();
    call.release(0);
    call.expect(&["Granted to 1", "Taken to all but 1"]);
    call.wait(3999);
    call.expect(&["Granted to 1"; 3]);
    call.wait(1);
    call.expect(&["Idle to all"]);
}

#[test]
fn media_stops_t20() {
    let mut call = taken();
    call.request(1);
    call.release(0);
    call.skip();
    call.media(1);
    call.wait(3000);
    call.expect(&[]);
}

#[test]
fn a_position_request_is_answered_queued_or_not() {
    let mut call = taken();
    call.request(1);
    call.skip();
    call.send(1, Kind::QueuePositionRequest, |_| {});
    call.send(2, Kind::QueuePositionRequest, |_| {});
    call.expect(&["QueuePositionInfo 1 to 1", "QueuePositionInfo 254 to 2"]);
}

#[test]
fn a_release_or_leaving_gives_up_the_place() {
    let mut call = taken();
    (1..=3).for_each(|id| call.request(id));
    call.skip();
    call.release(2);
    call.leave(1);
    call.expect(&[
        "Taken to 2",
        "QueuePositionInfo 2 to 3",
        "QueuePositionInfo 1 to 3",
    ]);
    call.expect_events(&[Event::Dequeued { id: Id(2) }, Event::Dequeued { id: Id(1) }]);
}

#[test]
fn a_full_queue_denies_all_but_an_emergency() {
    let mut call = Call::taken(
        Config {
            queue_limit: 1,
            ..Config::default()
        },
        4,
        queueing_unit,
    );
    call.request(1);
    call.request(2);
    call.expect(&["QueuePositionInfo 1 to 1", "Deny 7 to 2"]);
    call.request_as(3, Indicator::EMERGENCY);
    assert_eq!(call.queue(), [3, 1]);
}

#[test]
fn a_flood_of_emergencies_does_not_outgrow_the_queue() {
    let mut call = Call::taken(
        Config {
            queue_limit: 200,
            ..Config::default()
        },
        300,
        queueing_unit,
    );
    (1..300).for_each(|id| call.request_as(id, Indicator::EMERGENCY));
    assert_eq!(call.queue(), Vec::from_iter(1..=201));
    assert_eq!(call.last(Kind::Deny).reject_cause, Some(7));
}

#[test]
fn an_emergency_preempts_with_or_without_queueing() {
    let mut call = without_queueing();
    call.request_as(1, Indicator::EMERGENCY);
    call.request_as(1, Indicator::EMERGENCY);
    call.expect(&["Revoke 4 to 0"]);
    assert!(call.media(0) && !call.server.may_talk(Id(1)));
    call.release(0);
    call.expect(&["Granted to 1", "Taken to all but 1"]);
    assert_eq!(call.last(Kind::Taken).indicator, Some(Indicator::EMERGENCY));

    let mut call = taken();
    call.request_as(1, Indicator::EMERGENCY);
    call.expect(&["Revoke 4 to 0", "QueuePositionInfo 1 to 1"]);
    call.talk(0, 3000);
    assert_eq!(call.talkers(), [1]);
}

#[test]
fn without_grace_the_talker_is_cut_off_at_once() {
    let mut call = Call::taken(
        Config {
            revoke_grace_ms: 0,
            ..Config::default()
        },
        2,
        unit,
    );
    call.request_as(1, Indicator::IMMINENT_PERIL);
    call.expect(&["Revoke 4 to 0", "Granted to 1", "Taken to all but 1"]);
    assert!(!call.media(0));
}

#[test]
fn an_emergency_needs_permission() {
    let mut call = Call::taken(Config::default(), 2, |id| Participant {
        may_preempt: false,
        ..unit(id)
    });
    call.request_as(1, Indicator::EMERGENCY | Indicator::IMMINENT_PERIL);
    call.expect(&["Deny 1 to 1"]);
}

#[test]
fn an_emergency_displaces_imminent_peril_but_not_its_equal() {
    let mut call = without_queueing();
    call.request_as(1, Indicator::IMMINENT_PERIL);
    call.request_as(2, Indicator::EMERGENCY);
    call.expect(&["Revoke 4 to 0", "Deny 1 to 1"]);
    call.release(0);
    call.request_as(3, Indicator::EMERGENCY);
    call.expect(&["Granted to 2", "Taken to all but 2", "Deny 1 to 3"]);
}

#[test]
fn a_talker_can_declare_an_emergency() {
    let mut call = without_queueing();
    call.request_as(0, Indicator::EMERGENCY);
    call.request_as(1, Indicator::IMMINENT_PERIL);
    call.expect(&["Granted to 0", "Taken to all but 0", "Deny 1 to 1"]);
    assert_eq!(call.last(Kind::Taken).indicator, Some(Indicator::EMERGENCY));
}

#[test]
fn priority_preempts_from_the_threshold() {
    let config = Config {
        preemptive_priority: Some(200),
        ..Config::default()
    };
    let priority = |id| [1, 199, 200][id as usize];
    let mut call = Call::taken(config, 3, |id| Participant {
        priority: priority(id),
        ..unit(id)
    });
    call.request_at(1, 255);
    call.request_at(2, 199);
    call.request(2);
    call.expect(&["Deny 1 to 1", "Deny 1 to 2", "Revoke 4 to 0"]);
}

#[test]
fn a_dispatcher_grants_a_free_floor_and_t20_runs() {
    let mut call = Call::new(Config::default(), 2, unit);
    call.grant(1).unwrap();
    call.grant(1).unwrap();
    call.wait(1000);
    call.expect(&["Granted to 1", "Taken to all but 1", "Granted to 1"]);
}

#[test]
fn a_dispatchers_grant_goes_before_anybody_but_can_be_interrupted() {
    let mut call = taken();
    call.request_as(0, Indicator::EMERGENCY);
    call.request(1);
    call.grant(2).unwrap();
    call.release(0);
    assert_eq!((call.talkers(), call.queue()), (vec![2], vec![1]));
    call.skip();
    call.request_as(1, Indicator::EMERGENCY);
    call.expect(&["Revoke 4 to 2", "QueuePositionInfo 1 to 1"]);
}

#[test]
fn an_emergency_that_the_dispatcher_passed_over_waits() {
    let mut call = taken();
    call.request_as(1, Indicator::EMERGENCY);
    call.grant(2).unwrap();
    call.release(0);
    call.request_as(1, Indicator::EMERGENCY);
    assert!(call.talk(2, 5000));
    call.release(2);
    assert_eq!(call.talkers(), [1]);
}

#[test]
fn a_dispatchers_last_word_counts() {
    let mut call = taken();
    call.grant(1).unwrap();
    call.grant(2).unwrap();
    call.expect(&["Revoke 4 to 0", "Deny 1 to 1"]);
    call.grant(0).unwrap();
    call.expect(&["Granted to 0", "Taken to all but 0", "Deny 1 to 2"]);
    assert!(call.talk(0, 5000));
}

#[test]
fn a_dispatcher_removes_a_request_and_is_told_what_cannot_be_done() {
    let mut call = taken();
    call.request(1);
    call.skip();
    call.revoke(1).unwrap();
    assert_eq!(call.revoke(1), Err(CommandError::NotTalking));
    assert_eq!(call.revoke(9), Err(CommandError::UnknownParticipant));
    assert_eq!(call.grant(9), Err(CommandError::UnknownParticipant));
    call.update(
        2,
        Participant {
            receive_only: true,
            ..unit(2)
        },
    );
    assert_eq!(call.grant(2), Err(CommandError::ReceiveOnly));
    call.expect(&["Deny 255 to 1"]);
}
