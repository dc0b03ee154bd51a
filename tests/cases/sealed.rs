//! Good traffic across a sealed pair.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use baywall_tests::frames::{self, Frame, MACSEC, Stream, contains, vlan};
use baywall_tests::{PATIENCE, capture, captures, cpus_for_two_queues, lab, pin_to_cpu};

/// What sealing adds to an untagged frame: a SecTAG with its SCI, and an ICV.
const OVERHEAD: usize = 16 + 16;

/// Sends `frames` across a pair in both modes. None may be lost, changed, or seen unsealed.
fn cross_in_both_modes(streams: &[Stream], frames: &[Frame], rate: u32) {
    for protect in ["gmac", "gcm"] {
        let lab = lab!();
        let pair = lab.pair();
        let keys = format!("protect = '{protect}'");
        let appliances = pair.start(&streams.iter().map(|it| it.rule(&keys)).collect::<String>());
        let ((a, b), link) = (pair.taps(), pair.a.outside.tap());

        a.send_paced(frames, rate);
        b.expect(frames);
        let on_link = link.collect(frames.len());
        assert!(on_link.iter().all(|frame| frames::ethertype(frame) == Some(MACSEC)));
        for appliance in &appliances {
            let allowed = format!("/classes/{}/allowed", streams[0].class());
            appliance.await_count(&allowed, frames.len() as u64);
            appliance.await_denied(&[]);
        }
        b.expect_nothing();
    }
}

#[test]
fn the_public_goose_captures_cross_with_none_lost_or_changed() {
    let folder = captures!().join("goose");
    let only_goose = "ether proto 0x88b8 or (vlan and ether proto 0x88b8)";
    let frames = ["single-vlan10.pcap", "untagged-with-mms.pcap", "vlan0-bursts.pcap"]
        .map(|name| capture::read(folder.join(name), only_goose));
    assert_eq!(frames.each_ref().map(Vec::len), [1, 34, 451]);
    let streams = [
        Stream { appid: 0x2000, ..Stream::goose(1) },
        Stream { appid: 0x3001, ..Stream::goose(0) },
    ];
    cross_in_both_modes(&streams, &frames.concat(), 1000);
}

#[test]
fn the_public_sv_capture_crosses_at_its_own_rate_with_none_lost_or_changed() {
    let frames = capture::read(captures!().join("sv/le-4800hz-vlan1.pcap"), "");
    assert_eq!(frames.len(), 10_161);
    cross_in_both_modes(&[Stream { appid: 0x4001, ..Stream::sv(2) }], &frames, 4800);
}

#[test]
fn tshark_reads_the_link_as_macsec_and_only_gcm_hides_the_payload() {
    for cipher in ["aes-128", "aes-256"] {
        let lab = lab!();
        let pair = lab.pair();
        let [plain, signed, secret] = [1, 2, 3].map(Stream::goose);
        let rules =
            [plain.rule(""), signed.rule("protect = 'gmac'"), secret.rule("protect = 'gcm'")];
        let _appliances = pair.start(&format!("link.cipher = '{cipher}'\n{}", rules.concat()));
        let ((a, b), link) = (pair.taps(), pair.a.outside.tap());

        let sent =
            [plain.frame(0), signed.frame(0), secret.frame(0), vlan(&secret.frame(1), 10, 4)];
        a.cross(&b, &sent);
        let on_link = link.collect(sent.len());
        assert_eq!(on_link[0], sent[0]);
        assert_eq!([on_link[1].len(), on_link[2].len()], [sent[1].len() + OVERHEAD; 2]);
        let readable: Vec<bool> =
            on_link.iter().map(|frame| contains(frame, &secret.data)).collect();
        assert_eq!(readable, [true, true, false, false]);

        let fields = ["vlan.id", "vlan.priority", "macsec.TCI.SC", "macsec.TCI.E", "macsec.TCI.C"];
        let expected =
            [["", "", "1", "0", "0"], ["", "", "1", "1", "1"], ["10", "4", "1", "1", "1"]];
        let mut rows = capture::dissect(&on_link[1..], &[&fields[..], &["macsec.PN"]].concat());
        let numbers: Vec<u32> =
            rows.iter_mut().map(|row| row.pop().unwrap().parse().unwrap()).collect();
        assert!(numbers.is_sorted_by(|a, b| a < b), "packet numbers {numbers:?}");
        // Newer versions of tshark print flags as words.
        let digits = |value: &String| value.replace("True", "1").replace("False", "0");
        let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(digits).collect()).collect();
        assert_eq!(rows, expected);
    }
}

#[test]
fn a_switch_may_strip_or_rewrite_the_clear_vlan_tag() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let _appliances = pair.start(&trip.rule("protect = 'gmac'\nvlan = 10"));
    let ((a, b), from_a, to_b) = (pair.taps(), pair.a.outside.tap(), pair.b.outside.tap());
    pair.switch.forward(false);

    let sent = [0, 1].map(|number| vlan(&trip.frame(number), 10, 4));
    a.send_all(&sent);
    let untagged = |frame: Frame| [&frame[..12], &frame[16..]].concat();
    to_b.send(&untagged(from_a.receive()));
    to_b.send(&vlan(&untagged(from_a.receive()), 99, 0));
    b.expect(&sent);
}

#[test]
fn every_queue_has_a_worker_and_all_share_one_replay_window() {
    let Some(cpus) = cpus_for_two_queues() else { return };
    let mut lab = lab!();
    lab.queues = 2;
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let [_sender, receiver] = pair.start(&trip.rule("protect = 'gcm'"));
    let ((a, b), from_a, to_b) = (pair.taps(), pair.a.outside.tap(), pair.b.outside.tap());
    pair.switch.forward(false);

    let send_on = |queue: usize, tap: &baywall_tests::Tap, frames: &[Frame]| {
        thread::scope(|scope| {
            scope.spawn(|| {
                pin_to_cpu(cpus[queue]);
                tap.send_all(frames);
            });
        })
    };
    for (queue, numbers) in [(0, 0..20), (1, 20..40)] {
        let sent = trip.frames(numbers);
        send_on(queue, &a, &sent);
        let sealed = from_a.collect(sent.len());
        send_on(queue, &to_b, &sealed);
        b.expect(&sent);
        send_on(1 - queue, &to_b, &sealed);
        receiver.await_denied(&[("link.replayed", 20 * (queue as u64 + 1))]);
    }
    b.expect_nothing();
    for queue in 0..2 {
        let handed_up = |port: &baywall_tests::Interface| {
            port.statistic(&format!("rx_queue_{queue}_xdp_redirect"))
        };
        assert_eq!([handed_up(&pair.a.ports[0]), handed_up(&pair.b.ports[1])], [20, 40]);
    }
}

#[test]
fn an_mms_connection_crosses_in_full_size_segments() {
    let message: Vec<u8> =
        b"IED1LD0/MMXU1$MX$TotW ".iter().copied().cycle().take(500_000).collect();
    for (client, server, prefix) in
        [("198.18.0.1", "198.18.0.2", 24), ("2001:db8::1", "2001:db8::2", 64)]
    {
        let lab = lab!();
        let pair = lab.pair();
        pair.a.inside.add_address(&format!("{client}/{prefix}"));
        pair.b.inside.add_address(&format!("{server}/{prefix}"));
        let rule = |from| {
            format!(
                "[[mms]]\nclient = {{ ip = '{client}' }}\nserver = {{ ip = '{server}' }}\n\
                 from = '{from}'\nprotect = 'gcm'\n"
            )
        };
        let appliances = pair.start_each(&rule("inside"), &rule("outside"));
        let links = [pair.a.outside.tap(), pair.b.outside.tap()];

        let listener = pair.b.inside.namespace.enter(|| TcpListener::bind((server, 102))).unwrap();
        let connect = || TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE);
        let near = pair.a.inside.namespace.enter(connect).unwrap();
        let far = listener.accept().unwrap().0;
        for (mut from, mut to) in [(&near, &far), (&far, &near)] {
            from.set_write_timeout(Some(PATIENCE)).unwrap();
            to.set_read_timeout(Some(PATIENCE)).unwrap();
            let mut arrived = vec![0; message.len()];
            thread::scope(|scope| {
                scope.spawn(|| from.write_all(&message).unwrap());
                to.read_exact(&mut arrived).unwrap();
            });
            assert!(arrived == message, "the bytes changed on the way");
        }
        for (link, appliance) in links.iter().zip(&appliances) {
            let on_link = link.drain();
            assert_eq!(on_link.iter().map(Vec::len).max(), Some(1514 + OVERHEAD));
            assert!(!on_link.iter().any(|frame| contains(frame, b"MMXU1$MX")));
            assert!(appliance.count("/classes/mms/allowed") >= 2 * 500_000 / 1460);
        }
    }
}
