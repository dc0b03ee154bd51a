//! The frames of a group.

use baywall_common::{MILLISECOND, SECOND};

use super::lan::{Lan, PROBE_LEN};
use crate::keys::group::channel::Channel;
use crate::keys::group::frame::{HEARTBEAT, KeyFrame};
use crate::keys::group::heartbeat::Heartbeat;
use crate::keys::testing::vectors;
use crate::link::address_of;

#[test]
fn the_documented_heartbeat_is_read_and_written() {
    let [mut a, mut b] = vectors::handshake("ethernet").1.each_ref().map(Channel::new);
    let documented = vectors::get("heartbeat_frame");
    let frame = KeyFrame::parse(&documented).unwrap();
    let plain = b.open(frame.kind, frame.body).unwrap();
    assert_eq!(*plain, vectors::get("heartbeat"));
    assert!(b.open(frame.kind, frame.body).is_err(), "a repeat");

    let heartbeat = Heartbeat::parse(&plain).unwrap();
    let key = &heartbeat.announcement.keys[0];
    assert_eq!((heartbeat.clock, heartbeat.echo), (1500 * MILLISECOND, SECOND));
    assert_eq!((key.id, key.next_pn, key.an, key.in_use), (1, 1, 0, true));
    assert_eq!(key.bytes.as_slice(), vectors::get("sender_key"));
    assert!((0..plain.len()).all(|len| Heartbeat::parse(&plain[..len]).is_none()));

    let body = &a.seal(HEARTBEAT, &heartbeat.to_bytes());
    let (source, destination) = (address_of("bay1"), address_of("bay2"));
    assert_eq!(KeyFrame { destination, source, kind: HEARTBEAT, body }.to_bytes(None), documented);
}

#[test]
fn key_agreement_uses_the_vlan_of_the_policy() {
    let lan = Lan::ready(2, "vlan = 9");
    assert!(lan.recorded.iter().all(|(_, frame)| frame[12..16] == [0x81, 0, 0xe0, 9]));
    assert_eq!(lan.recorded.iter().map(|(_, frame)| frame.len()).max(), Some(PROBE_LEN));
}

#[test]
fn a_bad_key_frame_is_refused_by_name() {
    let mut lan = Lan::ready(2, "");
    let real = lan.recorded.iter().rfind(|(from, _)| *from == 0).unwrap().1.clone();
    for (at, reason) in [
        (0, "keys.other_appliance"),
        (6, "link.unknown_sender"),
        (14, "keys.unknown_version"),
        (15, "keys.malformed"),
        (16, "keys.malformed"),
        (18, "keys.stale"),
    ] {
        let mut frame = real.clone();
        frame[at] ^= 0x40;
        assert_eq!(lan.inject(1, &frame), Err(reason), "byte {at}");
    }
}
