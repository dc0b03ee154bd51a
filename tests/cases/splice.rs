//! The TCP splice and the UDP relay, between Linux sockets. The master is outside.

mod datagrams;
mod limits;

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use baywall_tests::dnp3::{Link, raw};
use baywall_tests::frames::{self, ACK, Frame, SYN};
use baywall_tests::{Bay, PATIENCE, eventually, lab, uninterrupted};

const V4: [&str; 2] = ["198.18.0.1", "198.18.0.10"];
const V6: [&str; 2] = ["2001:db8::1", "2001:db8::10"];
const ALLOW_ALL: &str = "[[dnp3.allow]]\nfunctions = 'all'\n";
const POLL: &str = "c0 01 3c0106";
const ANSWER: &str = "c0 81 0000";

/// The two hosts of a bay, with an outstation that listens.
struct Site<'a> {
    bay: &'a Bay,
    listener: TcpListener,
}

struct Connection {
    master: TcpStream,
    outstation: TcpStream,
}

fn rules([master, outstation]: [&str; 2]) -> String {
    format!("{}from = 'outside'\n{ALLOW_ALL}", Link::tcp(master, outstation).table(master))
}

fn add_addresses(bay: &Bay, [master, outstation]: [&str; 2]) {
    let prefix = if master.contains(':') { 64 } else { 24 };
    bay.outside.add_address(&format!("{master}/{prefix}"));
    bay.inside.add_address(&format!("{outstation}/{prefix}"));
}

impl Site<'_> {
    fn new<'a>(bay: &'a Bay, hosts: [&str; 2]) -> Site<'a> {
        add_addresses(bay, hosts);
        let listener = bay.inside.namespace.enter(|| TcpListener::bind((hosts[1], 20_000)));
        Site { bay, listener: listener.unwrap() }
    }

    fn dial(&self, address: SocketAddr) -> std::io::Result<TcpStream> {
        self.bay.outside.namespace.enter(|| TcpStream::connect_timeout(&address, PATIENCE))
    }

    fn connect(&self) -> Connection {
        let master = self.dial(self.listener.local_addr().unwrap()).unwrap();
        self.listener.set_nonblocking(true).unwrap();
        let (mut accepted, begun) = (self.listener.accept(), std::time::Instant::now());
        while accepted.is_err() && begun.elapsed() < PATIENCE {
            std::thread::sleep(std::time::Duration::from_micros(200));
            accepted = self.listener.accept();
        }
        let (outstation, peer) = accepted.expect("the outstation gets the connection");
        assert_eq!(peer, master.local_addr().unwrap());
        for stream in [&master, &outstation] {
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
        }
        Connection { master, outstation }
    }
}

impl Connection {
    #[track_caller]
    fn poll(&mut self) {
        pass(&mut self.master, &mut self.outstation, &raw::request(POLL));
        pass(&mut self.outstation, &mut self.master, &raw::response(ANSWER));
    }
}

#[track_caller]
fn pass(from: &mut TcpStream, to: &mut TcpStream, bytes: &[u8]) {
    from.write_all(bytes).unwrap();
    let mut arrived = vec![0; bytes.len()];
    to.read_exact(&mut arrived).unwrap();
    assert_eq!(arrived, bytes);
}

#[track_caller]
fn expect_reset(stream: &mut TcpStream) {
    assert_eq!(
        uninterrupted(|| stream.read(&mut [0])).map_err(|error| error.kind()),
        Err(ErrorKind::ConnectionReset)
    );
}

/// A response of 1,811 bytes: 360 analog inputs.
fn long_response() -> Vec<u8> {
    raw::response(&format!("{ANSWER} 1e0101 0000 6701 {}", "01 2a000000".repeat(360)))
}

#[test]
fn messages_and_closes_cross_over_ipv4_and_ipv6() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&(rules(V4) + &rules(V6)));
    for hosts in [V4, V6] {
        let site = Site::new(&bay, hosts);
        let Connection { mut master, mut outstation } = site.connect();
        master.write_all(&raw::request(POLL)).unwrap();
        master.shutdown(Shutdown::Write).unwrap();
        let mut heard = Vec::new();
        outstation.read_to_end(&mut heard).unwrap();
        assert_eq!(heard, raw::request(POLL));
        pass(&mut outstation, &mut master, &long_response());
        drop(outstation);
        assert_eq!(uninterrupted(|| master.read(&mut [0])).unwrap(), 0);
    }
    assert!(!appliance.denied().keys().any(|reason| reason != "other.denied"));
}

#[test]
fn a_refusal_and_a_reset_cross_over() {
    let lab = lab!();
    let bay = lab.bay();
    let _appliance = bay.start(&rules(V4));
    let site = Site::new(&bay, V4);
    let Connection { mut master, outstation } = site.connect();
    // Linux resets a connection that is closed with bytes unread.
    master.write_all(&raw::request(POLL)).unwrap();
    uninterrupted(|| outstation.peek(&mut [0])).unwrap();
    drop(outstation);
    expect_reset(&mut master);

    let address = site.listener.local_addr().unwrap();
    drop(site);
    let refused = bay.outside.namespace.enter(|| TcpStream::connect_timeout(&address, PATIENCE));
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn a_connection_that_was_not_spliced_is_reset_at_both_ends() {
    let lab = lab!();
    let bay = lab.bay();
    let mut appliance = bay.start(&format!("mode = 'monitor'\n{}", rules(V4)));
    let site = Site::new(&bay, V4);
    let mut old = site.connect();
    old.poll();

    bay.write_policy(&rules(V4));
    appliance.signal(libc::SIGHUP);
    appliance.await_log("flow.rules_changed");
    // A late acknowledgement may have drawn the reset already.
    if old.master.write_all(&raw::request(POLL)).is_ok() {
        expect_reset(&mut old.master);
    }
    expect_reset(&mut old.outstation);
    eventually("it is counted", || appliance.denied().contains_key("tcp.no_connection"));
    site.connect().poll();
}

#[test]
fn a_reload_resets_only_the_connections_whose_rules_changed() {
    let lab = lab!();
    let bay = lab.bay();
    let mut appliance = bay.start(&(rules(V4) + &rules(V6)));
    let sites = [V4, V6].map(|hosts| Site::new(&bay, hosts));
    let [mut kept, mut changed] = sites.each_ref().map(Site::connect);
    kept.poll();
    changed.poll();

    bay.write_policy(&(rules(V6).replace("'all'", "['read', 'response']") + &rules(V4)));
    appliance.signal(libc::SIGHUP);
    expect_reset(&mut changed.master);
    expect_reset(&mut changed.outstation);
    kept.poll();
    sites[1].connect().poll();
}

/// Gives an untagged IPv4 segment from [`frames::tcp`] other numbers, and mends its checksum.
fn numbered(mut frame: Frame, sequence: u32, ack: u32) -> Frame {
    frame[38..46].copy_from_slice([sequence, ack].map(u32::to_be_bytes).as_flattened());
    let old = u64::from(!u16::from_be_bytes([frame[50], frame[51]]));
    let sum = (old + u64::from(sequence) + u64::from(ack) + 0xffff - 2) % 0xffff;
    frame[50..52].copy_from_slice(&(!(sum as u16)).to_be_bytes());
    frame
}

#[test]
fn each_leg_keeps_its_addresses_and_tags_and_drops_a_prp_trailer() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&rules(V4));
    let (inside, outside) = bay.taps();
    let (master, outstation) = ("198.18.0.1:40000", "198.18.0.10:20000");
    // The two devices use different priorities, inside a service tag.
    let tag = |frame: &[u8], priority| {
        frames::tagged(&frames::vlan(frame, 10, priority), frames::S_TAG, 7)
    };
    let down = |flags, sequence, ack, payload: &[u8]| {
        tag(&numbered(frames::tcp(master, outstation, flags, payload), sequence, ack), 3)
    };
    let next = |frame: &[u8]| u32::from_be_bytes(frame[46..50].try_into().unwrap()).wrapping_add(1);

    outside.send(&frames::hsr(&frames::tcp(master, outstation, SYN, &[]), 1));
    appliance.await_denied(&[("tcp.hsr_tag", 1)]);
    let syn = down(SYN, 100, 0, &[]);
    outside.send(&frames::prp(&frames::padded(&syn, 68, 0), 1));
    let far = inside.receive();
    assert_eq!((&far[..22], far[55]), (&syn[..22], SYN));

    let answer = frames::tcp(outstation, master, SYN | ACK, &[]);
    let answer = tag(&numbered(answer, 500, next(&far)), 5);
    inside.send(&answer);
    let near = outside.receive();
    assert_eq!((&near[..22], near[55]), (&answer[..22], SYN | ACK));

    let request = raw::request(POLL);
    let mut damaged = down(ACK, 101, next(&near), &request);
    damaged[56] ^= 1;
    outside.send(&damaged);
    appliance.await_denied(&[("ip.bad_checksum", 1), ("tcp.hsr_tag", 1)]);
    outside.send(&frames::prp(&down(ACK, 101, next(&near), &request), 2));
    let passed = std::iter::repeat_with(|| inside.receive()).find(|frame| frame[55] & SYN == 0);
    let passed = passed.unwrap();
    assert_eq!((&passed[..22], &passed[62..]), (&syn[..22], &request[..]));
}
