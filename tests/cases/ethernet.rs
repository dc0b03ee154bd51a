//! Ordinary Ethernet that has broken other tools. All of it must arrive byte for byte.

use baywall_tests::frames::{
    self, Frame, PTP_PEER_DELAY, PTP_PRIMARY, S_TAG, Stream, hsr, padded, prp, tagged, udp, vlan,
};
use baywall_tests::{Bay, Tap, lab};

/// Each `[ports] xdp`, with the ports' VLAN offloads on and off before the appliance starts.
const SETUPS: [(&str, &str); 4] =
    [("native", "on"), ("native", "off"), ("generic", "on"), ("generic", "off")];

/// A stream whose frames are shorter than Ethernet's minimum, so that they need padding.
fn tiny() -> Stream {
    Stream { reference: "T".into(), data: vec![1], ..Stream::sv(1) }
}

/// The ways in which a network dresses a short frame.
fn dressed(frame: &[u8]) -> Vec<Frame> {
    let minimum = padded(frame, 60, 0);
    vec![
        frame.to_vec(),
        padded(&vlan(frame, 0, 0), 60, 0),
        padded(&vlan(frame, 0, 4), 60, 0),
        vlan(&minimum, 0, 4),
        // The drop-eligible bit, and the highest priority and VLAN.
        tagged(&minimum, frames::C_TAG, 0xfffe),
        vlan(&vlan(&minimum, 10, 4), 20, 0),
        tagged(&vlan(&minimum, 10, 4), S_TAG, 20),
        padded(frame, 60, 0xa5),
        padded(&vlan(frame, 10, 4), 200, 0xff),
        prp(&minimum, 1),
        vlan(&prp(&minimum, 2), 10, 4),
        hsr(&minimum, 3),
        vlan(&hsr(&minimum, 4), 10, 4),
        minimum,
    ]
}

fn goose_rows() -> Vec<Frame> {
    let smallest = Stream { reference: "T".into(), data: Vec::new(), ..Stream::goose(1) }.frame(0);
    let (trip, largest) = (Stream::goose(1).frame(0), Stream::goose(1).frame_of_length(1514));
    vec![
        padded(&smallest, 60, 0xa5),
        vlan(&padded(&smallest, 60, 0), 0, 0),
        vlan(&padded(&smallest, 60, 0), 0, 4),
        tagged(&vlan(&trip, 10, 4), S_TAG, 20),
        prp(&trip, 1),
        hsr(&trip, 2),
        vlan(&largest, 10, 4),
        largest,
    ]
}

fn ptp_rows() -> Vec<Frame> {
    let sync = frames::ptp_sync();
    vec![
        frames::ptp(PTP_PRIMARY),
        frames::ptp(PTP_PEER_DELAY),
        vlan(&frames::ptp(PTP_PRIMARY), 10, 4),
        udp("198.18.0.1:319", "198.18.0.2:319", &sync),
        udp("198.18.0.1:320", "198.18.0.2:320", &sync),
        udp("[2001:db8::1]:319", "[2001:db8::2]:319", &sync),
    ]
}

fn rules(xdp: &str, protect: &str) -> String {
    let keys = format!("protect = '{protect}'");
    format!("ports.xdp = '{xdp}'\n{}{}", Stream::goose(1).rule(&keys), tiny().rule(&keys))
}

fn set_vlan_offload(bay: &Bay, state: &str) {
    for port in &bay.ports {
        port.offload(&format!("rxvlan {state} txvlan {state}"));
    }
}

#[track_caller]
fn cross_both_ways(one: &Tap, other: &Tap, frames: &[Frame]) {
    one.cross(other, frames);
    other.cross(one, frames);
}

#[test]
fn odd_frames_cross_one_appliance() {
    let (goose, sv) = (goose_rows(), dressed(&tiny().frame(0)));
    for (xdp, offload) in SETUPS {
        let lab = lab!();
        let bay = lab.bay();
        set_vlan_offload(&bay, offload);
        let appliance = bay.start(&rules(xdp, "none"));
        let (inside, outside) = bay.taps();
        cross_both_ways(&inside, &outside, &[&goose[..], &sv].concat());
        appliance.await_count("/classes/goose/allowed", 2 * goose.len() as u64);
        appliance.await_count("/classes/sv/allowed", 2 * sv.len() as u64);
    }
}

#[test]
fn ptp_and_odd_arp_frames_cross_in_the_kernel() {
    let (ptp, arp) = (ptp_rows(), dressed(&frames::arp("198.18.0.1", "198.18.0.2")));
    for (xdp, offload) in SETUPS {
        let lab = lab!();
        let bay = lab.bay();
        set_vlan_offload(&bay, offload);
        let mut appliance = bay.start(&rules(xdp, "none"));
        let (inside, outside) = bay.taps();
        // Whatever crosses now has not been to userspace.
        appliance.freeze();
        cross_both_ways(&inside, &outside, &[&ptp[..], &arp].concat());
        appliance.signal(libc::SIGCONT);
        appliance.await_count("/classes/ptp/allowed", 2 * ptp.len() as u64);
        appliance.await_count("/classes/arp/allowed", 2 * arp.len() as u64);
    }
}

#[test]
fn odd_frames_cross_a_sealed_pair() {
    let (goose, sv) = (goose_rows(), dressed(&tiny().frame(0)));
    for protect in ["gmac", "gcm"] {
        for (xdp, offload) in SETUPS {
            let lab = lab!();
            let pair = lab.pair();
            set_vlan_offload(&pair.a, offload);
            set_vlan_offload(&pair.b, offload);
            let appliances = pair.start(&rules(xdp, protect));
            let (a, b) = pair.taps();
            cross_both_ways(&a, &b, &[&goose[..], &sv, &ptp_rows()].concat());
            for appliance in &appliances {
                appliance.await_count("/classes/goose/allowed", 2 * goose.len() as u64);
                appliance.await_count("/classes/sv/allowed", 2 * sv.len() as u64);
                appliance.await_denied(&[]);
            }
        }
    }
}

#[test]
fn a_sealed_frame_too_long_for_the_switch_is_not_lost_in_silence() {
    let lab = lab!();
    let pair = lab.pair();
    pair.a.outside.set("mtu 1500");
    let [sender, _receiver] = pair.start(&rules("auto", "gmac"));
    let (a, b) = pair.taps();
    a.send(&vlan(&Stream::goose(1).frame_of_length(1514), 10, 4));
    sender.await_denied(&[("port.tx_failed", 1)]);
    a.cross(&b, &[Stream::goose(1).frame(1)]);
}

#[test]
fn a_frame_too_long_for_the_other_port_is_not_lost_in_silence() {
    for xdp in ["native", "generic"] {
        let lab = lab!();
        let bay = lab.bay();
        bay.inside.set("mtu 1600");
        bay.ports[0].set("mtu 1600");
        let appliance = bay.start(&format!("ports.xdp = '{xdp}'"));
        let (inside, outside) = bay.taps();
        let arp = frames::arp("198.18.0.1", "198.18.0.2");
        inside.send(&padded(&arp, 1614, 0));
        appliance.await_denied(&[("port.tx_failed", 1)]);
        inside.cross(&outside, &[arp]);
    }
}
