//! DNP3 over UDP, whole and in IP fragments.

use std::net::UdpSocket;

use baywall_tests::dnp3::{Link, raw};
use baywall_tests::frames::{self, Frame};
use baywall_tests::{PATIENCE, lab, uninterrupted};

use super::{POLL, V4, V6, add_addresses, long_response};

const MASTER: &str = "198.18.0.1:20000";
const OUTSTATION: &str = "198.18.0.10:20000";
const COLD_RESTART: &str = "c0 0d";

fn rules([master, outstation]: [&str; 2]) -> String {
    let table = Link::udp(master, outstation).table(master);
    format!("{table}from = 'outside'\n[[dnp3.allow]]\nfunctions = ['read', 'response']\n")
}

/// A part of an IPv4 packet's body, as a fragment.
fn fragment(whole: &[u8], id: u16, start: usize, end: Option<usize>) -> Frame {
    let body = &whole[34..];
    let mut frame = [&whole[..34], &body[start..end.unwrap_or(body.len())]].concat();
    let place = (start / 8) as u16 | if end.is_some() { 0x2000 } else { 0 };
    let fields = [frame.len() as u16 - 14, id, place, 0x4011, 0];
    frame[16..26].copy_from_slice(fields.map(u16::to_be_bytes).as_flattened());
    let sum: u32 = frame[14..34].chunks(2).map(|it| u32::from(it[0]) << 8 | u32::from(it[1])).sum();
    frame[24..26].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    frame
}

#[test]
fn an_allowed_datagram_leaves_byte_for_byte() {
    let lab = lab!();
    let bay = lab.bay();
    let _appliance = bay.start(&(rules(V4) + &rules(V6)));
    let (inside, outside) = bay.taps();
    let poll = frames::udp(MASTER, OUTSTATION, &raw::request(POLL));
    let over_v6 = frames::udp("[2001:db8::1]:4000", "[2001:db8::10]:20000", &raw::request(POLL));
    let dressed = [frames::vlan(&poll, 10, 4), frames::prp(&poll, 1), frames::hsr(&poll, 1)];
    outside.cross(&inside, &dressed);
    outside.cross(&inside, &[poll, over_v6]);
}

#[test]
fn a_response_that_linux_fragments_arrives_whole() {
    let lab = lab!();
    let bay = lab.bay();
    let _appliance = bay.start(&(rules(V4) + &rules(V6)));
    for hosts in [V4, V6] {
        add_addresses(&bay, hosts);
        let [master, outstation] = [(&bay.outside, hosts[0]), (&bay.inside, hosts[1])]
            .map(|(host, ip)| host.namespace.enter(|| UdpSocket::bind((ip, 20_000)).unwrap()));
        let messages =
            [(&master, &outstation, raw::request(POLL)), (&outstation, &master, long_response())];
        for (from, to, message) in messages {
            to.set_read_timeout(Some(PATIENCE)).unwrap();
            from.send_to(&message, to.local_addr().unwrap()).unwrap();
            let mut buffer = [0; 4096];
            let length = uninterrupted(|| to.recv(&mut buffer)).unwrap();
            assert_eq!(buffer[..length], message);
        }
    }
}

#[test]
fn fragments_do_not_bypass_the_rules() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&rules(V4));
    let (inside, outside) = bay.taps();
    let datagram = |to, text| frames::udp(MASTER, to, &raw::request(text));
    let (poll, restart) = (datagram(OUTSTATION, POLL), datagram(OUTSTATION, COLD_RESTART));
    let halves = |whole, id| [fragment(whole, id, 16, None), fragment(whole, id, 0, Some(16))];

    outside.send_all(&halves(&restart, 1));
    // The second would overwrite the function code of the first.
    outside.send_all(&[fragment(&poll, 2, 0, Some(24)), fragment(&restart, 2, 16, None)]);
    let elsewhere = datagram("198.18.0.10:161", POLL);
    outside.send_all(&halves(&elsewhere, 3));
    let mut segment = frames::tcp(MASTER, OUTSTATION, frames::ACK, &raw::request(POLL));
    segment[20] = 0x20;
    outside.send(&segment);
    outside.send(&fragment(&restart, 4, 0, Some(16)));
    outside.send_all(&halves(&poll, 5));

    assert_eq!(inside.receive()[34..], poll[34..]);
    for reason in ["ip.bad_fragment", "ip.fragment", "ip.incomplete_datagram"] {
        appliance.await_count(&format!("/denied/{reason}"), 1);
    }
    assert_eq!(appliance.count("/dnp3/fragments/13"), 1);
    inside.expect_nothing();
}
