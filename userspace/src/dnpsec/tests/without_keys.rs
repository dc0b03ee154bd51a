//! Flows that no session covers: captures, monitor mode and IP broadcasts.

use super::*;
use crate::dnpsec::testing::{flow, setup};
use crate::keys::testing::peer_keys;
use crate::record::Record;
use crate::stage::{End, Flow, Setup, Turn};
use crate::wire::dnp3::link::Header;

/// What a flow's stage passes on of the master's bytes, and the names of the events.
fn pass(setup: &Setup, flow: &Flow, pieces: &[Vec<u8>]) -> (Vec<u8>, Vec<&'static str>) {
    let mut stage = Tunnels::new(setup).stage(setup, flow, End::Client).unwrap();
    let mut record = Record::default();
    let mut turn = Turn::new(0, &mut record);
    pieces.iter().for_each(|piece| stage.receive(End::Client, piece.clone(), &mut turn));
    assert!(!turn.reset && turn.sent.iter().all(|(to, _)| *to == End::Server));
    let passed = turn.sent.into_iter().flat_map(|(_, bytes)| bytes).collect();
    (passed, record.events.iter().map(|event| event.name).collect())
}

#[test]
fn a_passive_flow_shows_the_rules_what_can_be_read() {
    let plain = link_frame(MASTER_SIDE, b"a request that is longer than one block");
    let pieces = |bytes: &[u8], len| Vec::from_iter(bytes.chunks(len).map(<[u8]>::to_vec));
    let sealed = |rule: &str| {
        let mut pair = Pair::new(rule);
        pair.send(MASTER_SIDE, &plain.repeat(2));
        pair.run(SECOND);
        pair.recorded.retain(|(from, _)| *from == MASTER_SIDE);
        Vec::from_iter(pair.recorded.into_iter().flat_map(|(_, frame)| frame))
    };
    let monitor = setup(MASTER_SIDE, TCP, peer_keys(1));
    let replay = Setup::new(monitor.policy.clone(), Vec::new(), monitor.entropy);
    let flow = Flow { passive: true, client_port: None, ..flow(&replay, MASTER_SIDE) };
    assert_eq!(Tunnels::new(&replay).status(), []);
    for len in [16, 21, 1000] {
        let gmac = pass(&replay, &flow, &pieces(&sealed("protect = 'gmac'"), len));
        assert_eq!(gmac, (plain.repeat(2), vec![]));
        let gcm = pass(&replay, &flow, &pieces(&sealed(TCP), len));
        assert_eq!(gcm, (vec![], vec!["dnpsec.not_opened"; 2]));
    }
    for len in [1, 10, 1000] {
        assert_eq!(pass(&replay, &flow, &pieces(&plain, len)), (plain.clone(), vec![]));
        let monitored = pass(&monitor, &flow, &pieces(&plain, len));
        assert_eq!(monitored, (plain.clone(), vec!["dnpsec.not_sealed"]));
    }
}

#[test]
fn an_ip_broadcast_is_no_way_round_the_tunnel() {
    let mut broadcast = Vec::new();
    Header { control: 0xc4, destination: 0xffff, source: 1 }.write(b"freeze", &mut broadcast);
    let smuggled = [broadcast.clone(), link_frame(MASTER_SIDE, b"operate")].concat();
    for (mode, datagram, passes) in
        [("sab", &broadcast, true), ("sab", &smuggled, false), ("allow", &broadcast, false)]
    {
        let setup = setup(OUTSTATION_SIDE, &format!("{UDP}broadcast = '{mode}'"), peer_keys(1));
        let flow = Flow { server: ([255; 4], 20_000).into(), ..flow(&setup, OUTSTATION_SIDE) };
        let expected =
            if passes { (datagram.clone(), vec![]) } else { (vec![], vec!["dnpsec.unprotected"]) };
        assert_eq!(pass(&setup, &flow, std::slice::from_ref(datagram)), expected);
    }
}

#[test]
fn a_link_without_protect_has_no_stage() {
    let setup = setup(MASTER_SIDE, "protect = 'none'\npeer = 'bay2'", peer_keys(1));
    let (tunnels, flow) = (Tunnels::new(&setup), flow(&setup, MASTER_SIDE));
    assert!(End::BOTH.into_iter().all(|end| tunnels.stage(&setup, &flow, end).is_none()));
}
