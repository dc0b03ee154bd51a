//! Broadcasts: forgeries, copies, gaps, renewed chains and restarts.

use baywall_common::SECOND;

use super::*;
use crate::auth::chain::{Anchor, Claim, MAX_MISSED, Scheme, Ticket};
use crate::auth::testing::{ALL, Message, bay_setup, control, master_setup, setup};
use crate::policy::MacAlgorithm;

fn trip(point: u8) -> Fragment {
    control(0xffff, 0, point)
}

fn schemes() -> impl Iterator<Item = String> {
    MACS.map(|mac| format!("{SAB}\n{mac}")).into_iter().chain(["broadcast = 'signed'".into()])
}

#[test]
fn runs_once_everywhere_to_each_address_under_each_scheme_and_transport() {
    for rule in schemes() {
        for transport in ["tcp", "udp"] {
            let mut site = Site::new(3, &format!("{rule}\ntransport = '{transport}'"));
            if transport == "tcp" {
                site = site.connected();
            }
            let requests = [0xfffd, 0xfffe, 0xffff, 0xffff].map(|to| control(to, 0, 1));
            requests.iter().for_each(|request| site.broadcast(request));
            site.wait(SECOND / 100);
            site.expect_run(&requests);
            assert_eq!(site.sent(5).len(), if transport == "tcp" { 12 } else { 4 });
            assert_eq!(site.master.authority.status(site.now)[0].signed, Some(4));
            site.bays.iter_mut().for_each(|bay| bay.expect_denied(&[]));
            site.master.expect_denied(&[]);
        }
    }
}

#[test]
fn no_change_to_a_broadcast_runs_or_spoils_the_real_one() {
    for rule in schemes() {
        let mut site = Site::new(1, &rule).connected();
        let signed = site.intercept(0, trip(1));
        // The errors must not get through, since some would make the signer send it again.
        site.passes = |_| false;
        let (len, bytes) = (signed.bytes().len(), signed.bytes());
        let changed = (0..len).map(|at| flipped(&signed, at));
        let cut = (2..len).map(|len| Fragment::new(1, 0xffff, bytes[..len].to_vec()));
        for forgery in changed.chain(cut).chain([Fragment::new(1, 0xfffd, bytes.to_vec())]) {
            site.inject(0, End::Server, forgery);
        }
        site.expect_run(&[]);
        let denied = std::mem::take(&mut site.bays[0].record.tally.denied);
        assert_eq!(denied.values().sum::<u64>(), 2 * len as u64 - 1);
        site.inject(0, End::Server, signed.clone());
        site.inject(0, End::Server, signed);
        site.inject(0, End::Server, trip(2));
        site.expect_run(&[trip(1)]);
        site.bays[0].expect_denied(&[("auth.replay", 1), ("auth.unsigned", 1)]);
    }
}

#[test]
fn the_group_key_alone_forges_nothing() {
    let mut site = Site::new(2, SAB).connected();
    let Anchor { mut position, key, value } =
        site.bays[0].authority.shared.lock().verifier.anchors().remove(0);
    position.index -= 1;
    let scheme = Scheme::Sab(MacAlgorithm::HmacSha256);
    site.inject(1, End::Server, Ticket { position, secret: key, value }.sign(scheme, 1, &trip(9)));
    site.bays[1].expect_denied(&[("auth.bad_chain", 1)]);
    site.broadcast(&trip(1));
    site.expect_run(&[trip(1)]);
}

#[test]
fn error_responses_are_limited_and_end_at_the_masters_appliance() {
    let mut site = Site::new(1, SAB).connected();
    (0..1000).for_each(|_| site.inject(0, End::Server, trip(1)));
    site.bays[0].expect_denied(&[("auth.unsigned", 1000)]);
    let error = Message::Error { number: 0, user: 1, code: 1, text: b"auth.unsigned" };
    let errors = site.wire.iter().filter(|it| Message::parse(it.fragment.bytes()) == Some(error));
    assert_eq!(errors.count(), 5);
    assert_eq!(site.master.record.tally.alerts["auth.refused"], 5);
    assert_eq!(site.master.delivered, []);
}

#[test]
fn copies_with_different_sequence_numbers_share_an_index() {
    let mut site = Site::new(3, SAB).connected();
    (0..3).for_each(|path| site.send(path, control(0xffff, path as u8, 1)));
    for copy in site.sent(5) {
        (0..3).for_each(|path| site.inject(path, End::Server, copy.clone()));
    }
    for (path, bay) in site.bays.iter_mut().enumerate() {
        assert_eq!(bay.delivered, [control(0xffff, path as u8, 1)]);
        bay.expect_denied(&[("auth.replay", 3)]);
    }
}

#[test]
fn a_copy_that_comes_after_a_key_change_is_still_the_same_broadcast() {
    let mut site = Site::new(2, &format!("{SAB}\nkey_change_every = '1s'")).connected();
    site.send(0, trip(1));
    site.wait(SECOND);
    site.send(1, trip(1));
    site.expect_run(&[trip(1)]);
    assert_eq!(site.sent(5)[0], site.sent(5)[1]);
}

#[test]
fn a_gap_is_followed_up_to_the_limit_and_beyond_it_asks_for_a_key() {
    for (missed, key_changes) in [(MAX_MISSED, 1), (MAX_MISSED + 1, 2)] {
        let mut site = Site::new(1, UDP_SAB).connected();
        (0..missed).for_each(|_| drop(site.intercept(ALL, trip(1))));
        site.broadcast(&trip(2));
        site.inject(ALL, End::Server, site.sent(5)[0].clone());
        site.expect_run(&[trip(2)]);
        assert_eq!(site.bays[0].authority.status(site.now)[0].key_changes, key_changes);
        assert_eq!(site.bays[0].record.tally.denied.contains_key("auth.gap"), key_changes == 2);
    }
}

#[test]
fn chains_are_renewed_with_nothing_lost_one_by_one_or_in_a_burst() {
    let requests = Vec::from_iter((0..100).map(trip));
    for rule in [SAB, UDP_SAB] {
        for length in [4, 5, 16] {
            let mut site = Site::new(3, &format!("{rule}\nchain_length = {length}")).connected();
            requests.iter().for_each(|request| site.broadcast(request));
            site.wait(SECOND / 10);
            site.expect_run(&requests);
            for path in if rule == SAB { vec![0, 1, 2] } else { vec![ALL] } {
                requests.iter().for_each(|request| site.queue(path, request.clone()));
            }
            site.wait(SECOND / 10);
            site.expect_run(&requests);
            assert_eq!(site.master.authority.status(site.now)[0].signed, Some(200));
            site.bays.iter_mut().for_each(|bay| bay.expect_denied(&[]));
        }
    }
}

#[test]
fn the_next_chain_is_in_place_before_it_is_needed() {
    let mut site = Site::new(1, &format!("{SAB}\nchain_length = 8")).connected();
    (0..7).for_each(|point| site.broadcast(&trip(point)));
    site.passes = |packet| has_function(packet, 5);
    site.broadcast(&trip(7));
    site.expect_run(&Vec::from_iter((0..8).map(trip)));
}

#[test]
fn an_outstation_that_joins_late_or_restarts_refuses_earlier_broadcasts() {
    let mut site = Site::new(2, SAB);
    site.connect(0);
    [1, 2].into_iter().for_each(|point| site.send(0, trip(point)));
    site.bays[0].delivered.clear();
    site.connect(1);
    for _ in 0..2 {
        let earlier = site.sent(5);
        site.send(1, trip(1));
        site.send(0, trip(1));
        earlier.iter().for_each(|signed| site.inject(1, End::Server, signed.clone()));
        site.expect_run(&[trip(1)]);
        site.bays[1].expect_denied(&[("auth.replay", earlier.len() as u64)]);
        site.restart(1);
        site.connect(1);
        site.inject(1, End::Server, site.sent(5).pop().unwrap());
        site.bays[1].expect_denied(&[("auth.replay", 1)]);
    }
}

#[test]
fn after_a_restart_over_udp_the_next_broadcast_runs_and_the_last_one_does_not() {
    let mut site = Site::new(2, UDP_SAB).connected();
    site.broadcast(&trip(1));
    site.expect_run(&[trip(1)]);
    site.restart(1);
    site.inject(1, End::Server, site.sent(5)[0].clone());
    site.expect_run(&[]);
    site.restart(1);
    site.broadcast(&trip(2));
    site.expect_run(&[trip(2)]);
    site.bays[1].expect_denied(&[("auth.no_key", 2)]);
}

#[test]
fn a_dead_outstation_delays_one_datagram_by_a_second_and_joins_in_when_it_is_back() {
    let mut site = Site::new(2, UDP_SAB);
    let dead = site.bays.pop().unwrap();
    site.broadcast(&trip(1));
    site.wait(SECOND);
    site.broadcast(&trip(2));
    site.expect_run(&[trip(1), trip(2)]);
    site.wait(60 * SECOND);
    assert_eq!(site.sent(32).len(), 3, "two requests to all, and one key change");
    assert!(!site.master.authority.status(site.now)[1].ready);
    site.bays.push(dead);
    site.broadcast(&trip(3));
    site.expect_run(&[trip(3)]);
    assert!(site.master.authority.status(site.now)[1].ready);
}

#[test]
fn outstations_behind_one_appliance_run_a_datagram_once_however_it_is_addressed() {
    let links = |peer: &str| [0, 1].map(|outstation| (outstation, peer.to_owned(), UDP_SAB));
    let mut site = Site::of(setup("master", &links("bay")), vec![setup("bay", &links("master"))]);
    site.broadcast(&trip(1));
    site.wait(SECOND / 100);
    let (first, second) = (site.sent(5).remove(0), site.intercept(ALL, trip(2)));
    for (path, signed) in [(0, &first), (1, &first), (1, &second), (ALL, &second)] {
        site.inject(path, End::Server, signed.clone());
    }
    site.expect_run(&[trip(1), trip(2)]);
    site.bays[0].expect_denied(&[("auth.replay", 3)]);
}

#[test]
fn users_have_separate_chains() {
    let rules = [1, 2].map(|user| format!("{SAB}\nuser = {user}"));
    let master = setup("master", &[0, 1].map(|it| (it, format!("bay{it}"), &*rules[it])));
    let mut site = Site::of(master, [0, 1].map(|it| bay_setup(it, &rules[it])).into()).connected();
    let theirs = site.intercept(0, trip(1));
    let mut renamed = theirs.bytes().to_vec();
    renamed[10] = 2;
    site.passes = |_| false;
    site.inject(1, End::Server, theirs.clone());
    site.inject(1, End::Server, Fragment::new(1, 0xffff, renamed));
    site.bays[1].expect_denied(&[("auth.no_key", 1), ("auth.unknown_user", 1)]);
    let ours = site.intercept(1, trip(1));
    let scheme = Scheme::Sab(MacAlgorithm::HmacSha256);
    let [ours, theirs] = [&ours, &theirs].map(|it| Claim::parse(scheme, it).unwrap());
    assert_eq!(ours.position.index, theirs.position.index);
    assert_ne!(ours.value, theirs.value);
}

#[test]
fn a_chain_outlives_a_reload_unless_an_outstation_has_left() {
    let mut site = Site::new(2, SAB).connected();
    let reload = |site: &mut Site, outstations: &[usize]| {
        site.master.setup = master_setup(outstations.iter().copied(), SAB);
        site.master.authority.reconfigure(&site.master.setup);
        site.bays[1].authority.reconfigure(&bay_setup(1, SAB));
        site.wire.clear();
    };
    reload(&mut site, &[1, 0]);
    site.broadcast(&trip(1));
    site.expect_run(&[trip(1)]);
    assert_eq!(site.sent(32), []);
    reload(&mut site, &[1]);
    site.send(1, trip(2));
    assert_eq!(site.bays[1].delivered, [trip(2)]);
    site.inject(0, End::Server, site.sent(5).remove(0));
    site.bays[0].expect_denied(&[("auth.no_key", 1)]);
}

#[test]
fn a_restarted_signer_starts_afresh_and_its_old_broadcasts_stay_dead() {
    let mut site = Site::new(1, SAB).connected();
    site.broadcast(&trip(1));
    let (run, withheld) = (site.sent(5).remove(0), site.intercept(0, trip(2)));
    site.master.authority = crate::auth::Authority::new(&site.master.setup);
    site.connect(0);
    site.broadcast(&trip(3));
    [run, withheld].into_iter().for_each(|signed| site.inject(0, End::Server, signed));
    site.expect_run(&[trip(1), trip(3)]);
}

#[test]
fn a_datagram_also_goes_out_plain_for_a_link_that_only_allows_broadcasts() {
    let plain = "broadcast = 'allow'\ntransport = 'udp'";
    let master = setup("master", &[(0, "bay0".into(), UDP_SAB), (1, "bay1".into(), plain)]);
    let mut site = Site::of(master, vec![bay_setup(0, UDP_SAB)]).connected();
    site.broadcast(&trip(1));
    site.expect_run(&[trip(1)]);
    assert_eq!(site.sent(5).len(), 2);
    assert!(site.sent(5).contains(&trip(1)));
}
