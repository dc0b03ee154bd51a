//! One appliance: classes, the allow list, malformed frames and monitor mode.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use baywall_tests::frames::{
    self, BROADCAST, C_TAG, Frame, HSR, S_TAG, SYN, Stream, device, ethernet, from_hex, hsr,
    tagged, tcp, udp, vlan,
};
use baywall_tests::{Appliance, PATIENCE, Tap, lab, uninterrupted};

/// The frame bare, and behind each arrangement of tags.
fn behind_tags(frame: &[u8]) -> Vec<Frame> {
    let one = vlan(frame, 10, 4);
    vec![frame.to_vec(), tagged(&one, S_TAG, 20), vlan(&one, 20, 0), hsr(frame, 1), one]
}

/// Sends each frame, and waits for its drop to be counted under its reason.
#[track_caller]
fn assert_dropped(appliance: &Appliance, tap: &Tap, rows: &[(Frame, &str)]) {
    let before = appliance.denied();
    let mut expected: Vec<_> = before.iter().map(|(reason, &count)| (&**reason, count)).collect();
    for (frame, reason) in rows {
        tap.send(frame);
        expected.push((reason, 1));
        appliance.await_denied(&expected);
    }
}

#[test]
fn every_class_is_known_behind_tags_over_ipv4_and_ipv6() {
    let lab = lab!();
    let bay = lab.bay();
    let (trip, samples) = (Stream::goose(1), Stream::sv(1));
    // These flows are between other hosts. They only make their ports known.
    let flows = "
        [[mms]]
        client = { ip = '198.18.9.1' }
        server = { ip = '198.18.9.2', port = 10102 }
        [[dnp3]]
        master = { ip = '198.18.9.1', address = 1 }
        outstation = { ip = '198.18.9.2', address = 10, port = 20001 }
        [[dnp3]]
        master = { ip = '198.18.9.1', address = 1 }
        outstation = { ip = '198.18.9.2', address = 10, port = 20002 }
        transport = 'udp'
    ";
    let appliance = bay.start(&(trip.rule("") + &samples.rule("") + flows));
    let (inside, outside) = bay.taps();

    let mut rows = vec![
        (trip.frame(0), "goose", None),
        (samples.frame(0), "sv", None),
        (frames::ptp(frames::PTP_PRIMARY), "ptp", None),
        (frames::arp("198.18.0.1", "198.18.0.2"), "arp", None),
        (frames::neighbour_solicitation("2001:db8::1", "2001:db8::2"), "arp", None),
        (ethernet(BROADCAST, device(1), 0x88cc, &[0; 46]), "other", Some("other.denied")),
        (
            ethernet(device(2), device(1), frames::MACSEC, &[0x20; 80]),
            "sealed",
            Some("other.denied"),
        ),
    ];
    for (client, server) in
        [("198.18.0.1:40000", "198.18.0.2"), ("[2001:db8::1]:40000", "[2001:db8::2]")]
    {
        let at = |port: u16| format!("{server}:{port}");
        rows.extend([
            (tcp(client, &at(102), SYN, &[]), "mms", Some("mms.unknown_flow")),
            (tcp(&at(102), client, frames::ACK, &[]), "mms", Some("mms.unknown_flow")),
            (tcp(client, &at(10102), SYN, &[]), "mms", Some("mms.unknown_flow")),
            (tcp(client, &at(20001), SYN, &[]), "dnp3", Some("dnp3.unknown_flow")),
            (udp(client, &at(20002), &[5, 0x64]), "dnp3", Some("dnp3.unknown_flow")),
            (udp(client, &at(319), &frames::ptp_sync()), "ptp", None),
            (tcp(client, &at(22), SYN, &[]), "other", Some("other.denied")),
        ]);
    }
    for (frame, class, reason) in rows {
        let counter = format!("/classes/{class}/{}", reason.map_or("allowed", |_| "denied"));
        let before = appliance.count(&counter);
        let variants = behind_tags(&frame);
        for (near, far) in [(&inside, &outside), (&outside, &inside)] {
            match reason {
                None => near.cross(far, &variants),
                Some(reason) => {
                    let rows: Vec<_> = variants.iter().map(|it| (it.clone(), reason)).collect();
                    assert_dropped(&appliance, near, &rows);
                }
            }
        }
        appliance.await_count(&counter, before + 2 * variants.len() as u64);
    }
    inside.expect_nothing();
    outside.expect_nothing();
}

#[test]
fn each_key_of_a_stream_rule_is_enforced() {
    let lab = lab!();
    let bay = lab.bay();
    let streams = [(Stream::goose(1), "gocb_ref", "reference"), (Stream::sv(1), "sv_id", "id")];
    let rules = streams.each_ref().map(|(stream, key, _)| {
        let (source, reference) = (frames::mac_text(stream.source), &stream.reference);
        stream.rule(&format!(
            "source = '{source}'\nvlan = 10\nfrom = 'inside'\n{key} = '{reference}'"
        ))
    });
    let appliance = bay.start(&rules.concat());
    let (inside, outside) = bay.taps();

    for (stream, _, name) in streams {
        let frame = |stream: Stream| vlan(&stream.frame(0), 10, 4);
        let good = || stream.clone();
        for (tap, frame, reason) in [
            (&inside, frame(Stream { appid: 7, ..good() }), "unknown_stream"),
            (&inside, frame(Stream { destination: BROADCAST, ..good() }), "unknown_stream"),
            (&inside, frame(Stream { source: device(9), ..good() }), "wrong_source"),
            (&inside, frame(Stream { reference: "X".into(), ..good() }), &format!("wrong_{name}")),
            (&inside, vlan(&stream.frame(0), 11, 4), "wrong_vlan"),
            (&inside, stream.frame(0), "wrong_vlan"),
            (&outside, frame(good()), "wrong_port"),
        ] {
            assert_dropped(&appliance, tap, &[(frame, &format!("{}.{reason}", stream.class()))]);
        }
        inside.cross(&outside, &[frame(good())]);
    }
    inside.expect_nothing();
    appliance.await_log("goose.wrong_source");
}

#[test]
fn arp_ptp_and_other_follow_the_traffic_table() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("traffic = { arp = 'deny', ptp = 'deny', other = 'allow' }");
    let (inside, outside) = bay.taps();
    let rows = [
        (frames::arp("198.18.0.1", "198.18.0.2"), "arp.denied"),
        (frames::ptp(frames::PTP_PRIMARY), "ptp.denied"),
        // `other` opens nothing that has a class of its own.
        (Stream::goose(1).frame(0), "goose.unknown_stream"),
        (tcp("198.18.0.1:40000", "198.18.0.2:102", SYN, &[]), "mms.unknown_flow"),
    ];
    assert_dropped(&appliance, &outside, &rows);
    outside.cross(&inside, &[tcp("198.18.0.1:40000", "198.18.0.2:22", SYN, &[])]);
}

#[test]
fn dnp3_flows_cross_between_real_hosts() {
    let lab = lab!();
    let bay = lab.bay();
    let ends = [("198.18.0.1", "198.18.0.2", 24), ("2001:db8::1", "2001:db8::2", 64)];
    let mut rules = String::new();
    for (master, outstation, prefix) in ends {
        bay.outside.add_address(&format!("{master}/{prefix}"));
        bay.inside.add_address(&format!("{outstation}/{prefix}"));
        for transport in ["tcp", "udp"] {
            rules += &format!(
                "[[dnp3]]\nmaster = {{ ip = '{master}', address = 1 }}\n\
                 outstation = {{ ip = '{outstation}', address = 10 }}\n\
                 transport = '{transport}'\nfrom = 'outside'\n"
            );
        }
    }
    let appliance = bay.start(&rules);
    // REQUEST_LINK_STATUS from address 1 to 10, and LINK_STATUS in answer.
    let (request, answer) = (from_hex("056405c90a000100feda"), from_hex("0564050b01000a006ded"));
    let mut arrived = [0; 10];

    for (master, outstation, _) in ends {
        let address = (outstation, 20000);
        let listener = bay.inside.namespace.enter(|| TcpListener::bind(address)).unwrap();
        let connect = || TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE);
        let (client, server) =
            (bay.outside.namespace.enter(connect).unwrap(), listener.accept().unwrap().0);
        for (mut from, mut to, message) in
            [(&client, &server, &request), (&server, &client, &answer)]
        {
            from.write_all(message).unwrap();
            to.set_read_timeout(Some(PATIENCE)).unwrap();
            to.read_exact(&mut arrived).unwrap();
            assert_eq!(arrived[..], *message);
        }

        let server = bay.inside.namespace.enter(|| UdpSocket::bind(address)).unwrap();
        let client = bay.outside.namespace.enter(|| UdpSocket::bind((master, 0))).unwrap();
        for (from, to, message) in [(&client, &server, &request), (&server, &client, &answer)] {
            from.send_to(message, to.local_addr().unwrap()).unwrap();
            to.set_read_timeout(Some(PATIENCE)).unwrap();
            assert_eq!(uninterrupted(|| to.recv(&mut arrived)).unwrap(), message.len());
            assert_eq!(arrived[..], *message);
        }
    }
    assert_eq!(appliance.count("/classes/dnp3/denied"), 0);
}

#[test]
fn a_short_or_malformed_frame_is_a_counted_drop() {
    let (trip, samples) = (Stream::goose(1), Stream::sv(1));
    let goose = trip.frame(0);
    let cut = |frame: &[u8], length: usize| frame[..length].to_vec();
    let spoil = |mut frame: Frame, at: usize, byte: u8| {
        frame[at] = byte;
        frame
    };
    let segment = tcp("198.18.0.1:40000", "198.18.0.2:102", SYN, &[]);
    let segment6 = tcp("[2001:db8::1]:40000", "[2001:db8::2]:102", SYN, &[]);
    let rows = [
        (ethernet(BROADCAST, device(1), C_TAG, &[]), "frame.short"),
        (ethernet(BROADCAST, device(1), C_TAG, &[0, 1, 0x88]), "frame.short"),
        (ethernet(BROADCAST, device(1), HSR, &[0; 4]), "frame.short"),
        (vlan(&vlan(&vlan(&goose, 1, 0), 2, 0), 3, 0), "frame.too_many_tags"),
        (cut(&goose, 14), "goose.malformed"),
        (cut(&goose, 22), "goose.malformed"),
        (cut(&goose, goose.len() - 1), "goose.malformed"),
        (trip.carrying(&[0x60, 1, 0]), "goose.malformed"),
        (trip.carrying(&[0x61, 0x84, 0xff, 0xff, 0xff, 0xff, 0]), "goose.malformed"),
        (cut(&samples.frame(0), 60), "sv.malformed"),
        (cut(&frames::arp("198.18.0.1", "198.18.0.2"), 41), "arp.malformed"),
        (cut(&frames::ptp(frames::PTP_PRIMARY), 30), "ptp.malformed"),
        (cut(&segment, 30), "ip.malformed"),
        (cut(&segment, 40), "ip.malformed"),
        (spoil(segment.clone(), 14, 0x44), "ip.malformed"),
        (cut(&segment6, 50), "ip.malformed"),
        (cut(&segment6, 60), "ip.malformed"),
    ];
    for xdp in ["native", "generic"] {
        let lab = lab!();
        let bay = lab.bay();
        let rules = trip.rule("") + &samples.rule("");
        let appliance =
            bay.start(&format!("ports.xdp = '{xdp}'\ntraffic.other = 'allow'\n{rules}"));
        let (inside, outside) = bay.taps();
        assert_dropped(&appliance, &outside, &rows);
        outside.cross(&inside, &[trip.frame(1)]);
        appliance.await_count("/frames", rows.len() as u64 + 1);
    }
}

#[test]
fn monitor_mode_counts_the_same_verdicts_and_forwards_everything() {
    let lab = lab!();
    let bay = lab.bay();
    let trip = Stream::goose(1);
    let appliance = bay.start(&format!("mode = 'monitor'\n{}", trip.rule("from = 'inside'")));
    let (inside, outside) = bay.taps();
    let (frames, reasons): (Vec<Frame>, Vec<_>) = [
        (trip.frame(0), "goose.wrong_port"),
        (trip.frame(0)[..40].to_vec(), "goose.malformed"),
        (Stream::sv(1).frame(0), "sv.unknown_stream"),
        (tcp("198.18.0.1:40000", "198.18.0.2:102", SYN, &[]), "mms.unknown_flow"),
        (udp("[2001:db8::1]:40000", "[2001:db8::2]:123", &[0; 48]), "other.denied"),
    ]
    .into_iter()
    .map(|(frame, reason)| (frame, (reason, 1)))
    .unzip();
    outside.cross(&inside, &frames);
    inside.cross(&outside, &[trip.frame(1)]);
    appliance.await_denied(&reasons);
    appliance.await_log("sv.unknown_stream");
}
