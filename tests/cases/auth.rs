//! Authenticated DNP3: broadcasts and critical requests, between appliances.

mod relay;

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use baywall_tests::dnp3::raw::{self, FROM_MASTER, hex};
use baywall_tests::dnp3::{Control, Link, Outstation};
use baywall_tests::{
    Appliance, Bay, Folder, Lab, PATIENCE, Run, assert_mentions, baywall, capture, captures,
    eventually, eventually_eq, frames, lab, uninterrupted,
};
use serde_json::json;

use self::relay::Relay;

const MASTER: &str = "198.18.0.1";
/// Anything but a control of a point above 7.
const RULES: &str = "housekeeping = true\n\
    allow = [{ functions = [1, 129, 130] }, { functions = [3, 4, 5, 6], indexes = ['0-7'] }]\n";
/// Where a signed [`latch`] has the number of its point.
const POINT_IN_SIGNED: usize = 16;

#[test]
fn three_outstations_run_a_sab_broadcast_once_and_no_forgery() {
    broadcasts_over_tcp("broadcast = 'sab'\nchain_length = 8");
}

#[test]
fn three_outstations_run_a_signed_broadcast_once_and_no_forgery() {
    broadcasts_over_tcp("broadcast = 'signed'");
}

#[test]
fn a_challenged_control_runs_once_and_no_forgery() {
    let lab = lab!();
    let mut site = Site::new(&lab, 1, "authenticate = 'challenge'");
    let mut master = site.links[0].start_master(&site.master.inside.namespace);
    let relay = site.relay(0);
    master.await_startup();
    assert_eq!(master.select_and_operate(1, Control::Latch(true)), "SUCCESS");

    // The operate and its reply again, then a request of the attacker's own.
    let heard = relay.heard();
    heard[heard.len() - 2..].iter().for_each(|fragment| relay.inject(10, fragment));
    relay.inject(10, &latch(9, 2));
    site.bays[0].await_denied(&[("auth.unexpected", 1), ("auth.unanswered", 2)]);
    std::thread::scope(|scope| {
        relay.hold(true);
        scope.spawn(|| master.direct_operate(3, Control::Latch(true)));
        let mut held = relay.held();
        relay.hold(false);
        latch_off(&mut held, 0);
        relay.inject(10, &held);
    });
    assert_eq!(site.bays[0].denied()["auth.bad_mac"], 1);
    assert_eq!(master.direct_operate(5, Control::Latch(true)), "SUCCESS");
    site.expect(&["select latch 1 1", "operate latch 1 1", "operate latch 5 1"]);
}

#[test]
fn an_aggressive_control_runs_once_and_no_forgery() {
    let lab = lab!();
    let mut site = Site::new(&lab, 1, "authenticate = 'aggressive'\nmac = 'aes-gmac'");
    let mut master = site.links[0].start_master(&site.master.inside.namespace);
    let relay = site.relay(0);
    master.await_startup();
    std::thread::scope(|scope| {
        relay.hold(true);
        let operate = scope.spawn(|| master.direct_operate(1, Control::Latch(true)));
        let held = relay.held();
        relay.hold(false);
        let mut modified = held.clone();
        // Behind the control are the header of g120v9 and a GMAC.
        latch_off(&mut modified, 6 + 12);
        for fragment in [&modified, &latch(9, 3), &held, &held] {
            relay.inject(10, fragment);
        }
        assert_eq!(operate.join().unwrap(), "SUCCESS");
    });
    site.bays[0].await_denied(&[("auth.bad_mac", 1), ("auth.unanswered", 1), ("auth.replay", 1)]);
    assert_eq!(master.select_and_operate(5, Control::Latch(true)), "SUCCESS");
    assert_eq!(master.direct_operate(8, Control::Latch(true)), "NOT_AUTHORIZED");
    site.expect(&["operate latch 1 1", "select latch 5 1", "operate latch 5 1"]);
}

#[test]
fn opendnp3_works_over_udp_and_inside_dnpsec() {
    let lab = lab!();
    let pair = lab.pair();
    pair.a.inside.add_address("198.18.0.1/24");
    pair.b.inside.add_address("198.18.0.10/24");
    let link = Link::udp(MASTER, "198.18.0.10");
    let keys = "authenticate = 'aggressive'\nprotect = 'gcm'";
    let [_a, b] = pair.start(&format!("{}{keys}\n{RULES}", link.table("rtu")));
    let mut outstation = link.start_outstation(&pair.b.inside.namespace);
    let mut master = link.start_master(&pair.a.inside.namespace);
    master.await_startup();
    assert_eq!(master.select_and_operate(1, Control::Latch(true)), "SUCCESS");
    assert_eq!(outstation.controls(), ["select latch 1 1", "operate latch 1 1"]);
    assert_mentions!(b.status_command().succeed(), "rtu: keys agreed; verified");
}

#[test]
fn a_udp_broadcast_stays_one_datagram_from_the_first_and_after_a_restart() {
    let lab = lab!();
    let ([hub, bays @ ..], _switch) = lab.group(["master", "bay0", "bay1", "bay2"]);
    let rule = |number: usize, peer: &str| {
        let link =
            Link { outstation_address: 10 + number as u16, ..Link::udp(MASTER, &ip(number)) };
        format!(
            "{}peer = '{peer}'\nbroadcast = 'sab'\n{RULES}",
            link.table(&format!("rtu{number}"))
        )
    };
    let mut signer = hub.spawn(&String::from_iter((0..3).map(|it| rule(it, &bays[it].name))), &[]);
    let mut verifiers = Vec::from_iter((0..3).map(|it| bays[it].spawn(&rule(it, "master"), &[])));
    verifiers.iter_mut().chain([&mut signer]).for_each(Appliance::await_ready);
    let master = bind(&hub, MASTER, MASTER);
    let outstations = Vec::from_iter((0..3).map(|it| bind(&bays[it], &ip(it), "0.0.0.0")));
    let broadcast = |destination, point| broadcast(&master, &outstations, destination, point);
    let is_broadcast = |frame: &[u8]| is_control(frame) && frame[30..34] == [255; 4];
    let wire = hub.outside.tap().keeping(is_broadcast);
    [(0xfffd, 1), (0xfffe, 2), (0xffff, 3)].into_iter().for_each(|(to, it)| broadcast(to, it));
    let signed = wire.collect(3);
    wire.expect_nothing();
    let fields = ["dnp3.dst", "dnp3.al.func", "dnp.hdr.CRC.status", "dnp.data_chunk.CRC.status"];
    for (row, destination) in capture::dissect(&signed, &fields).iter().zip(0xfffd..=0xffff) {
        assert_eq!(*row, [&destination.to_string(), "6", "1", "1,1,1,1,1,1"]);
    }

    let replay_to = |bay: &Bay| bay.outside.tap().send(&signed[2]);
    replay_to(&bays[0]);
    eventually("it is denied", || verifiers[0].denied().get("auth.replay") == Some(&1));
    verifiers.pop().unwrap().stop();
    verifiers.push(bays[2].start(&rule(2, "master")));
    broadcast(0xffff, 4);
    replay_to(&bays[2]);
    eventually("it is denied", || verifiers[2].denied().get("auth.replay") == Some(&1));
    broadcast(0xffff, 5);
}

#[test]
fn a_udp_broadcast_is_authenticated_over_ipv6_and_to_broadcast_ip() {
    const MASTER_6: &str = "2001:db8::1";
    const OUTSTATION_6: &str = "2001:db8::10";
    for (master_ip, outstation_ip, any, everyone, keys) in [
        (MASTER, "198.18.0.10", "0.0.0.0", "198.18.0.255", "broadcast_ip = '198.18.0.255'"),
        (MASTER_6, OUTSTATION_6, "::", "ff02::1", ""),
        (MASTER_6, OUTSTATION_6, "::", "ff05::20", "broadcast_ip = 'ff05::20'"),
    ] {
        let lab = lab!();
        let pair = lab.pair();
        let table = Link::udp(master_ip, outstation_ip).table("rtu");
        let [_signer, verifier] = pair.start(&format!("{table}broadcast = 'sab'\n{keys}\n{RULES}"));
        let master = bind(&pair.a, master_ip, master_ip);
        let outstations = [bind(&pair.b, outstation_ip, any)];
        let everyone = SocketAddr::new(everyone.parse().unwrap(), 20_000);
        if let SocketAddr::V6(group) = everyone {
            outstations[0].join_multicast_v6(group.ip(), 0).unwrap();
        }
        let in_outstation = pair.b.inside.tap().keeping(is_control);
        let wire = pair.a.outside.tap().keeping(is_control);

        broadcast_to(everyone, &master, &outstations, 0xffff, 1);
        pair.b.outside.tap().send_all(&[wire.receive(), in_outstation.receive()]);
        eventually_eq("the drops of the replay and the plain one", [Some(1); 2], || {
            let denied = verifier.denied();
            ["auth.replay", "auth.unsigned"].map(|reason| denied.get(reason).copied())
        });
        broadcast_to(everyone, &master, &outstations, 0xfffd, 2);
    }
}

#[test]
fn a_sealed_udp_link_agrees_and_renews_keys_for_a_master_that_only_broadcasts() {
    let lab = lab!();
    let pair = lab.pair();
    let keys = "protect = 'gcm'\nbroadcast = 'sab'\nchain_length = 4";
    let table = Link::udp(MASTER, &ip(0)).table("rtu");
    let [signer, _verifier] = pair.start(&format!("{table}{keys}\n{RULES}"));
    let (master, outstation) = (bind(&pair.a, MASTER, MASTER), bind(&pair.b, &ip(0), "0.0.0.0"));
    for point in 0..8 {
        broadcast(&master, std::slice::from_ref(&outstation), 0xffff, point);
    }
    assert!(!signer.log().contains("auth.key_change_failed"), "{}", signer.log());
}

#[test]
fn a_wrong_key_makes_both_ends_unready_once_the_master_speaks() {
    let lab = lab!();
    let mut pair = lab.pair();
    pair.b.peers[0].1 = lab.key("other.key");
    pair.a.inside.add_address("198.18.0.1/24");
    pair.b.inside.add_address("198.18.0.10/24");
    let link = Link::tcp(MASTER, "198.18.0.10");
    let appliances =
        pair.start(&format!("{}authenticate = 'challenge'\n{RULES}", link.table("rtu")));
    let _outstation = link.start_outstation(&pair.b.inside.namespace);
    let _master = link.start_master(&pair.a.inside.namespace);
    for appliance in appliances {
        eventually("it is not ready", || appliance.status()["ready"] == false);
        appliance.await_log("another shared key");
    }
}

#[test]
fn replay_reads_real_secure_authentication_and_judges_the_request_inside() {
    let (captures, folder) = (captures!(), Folder::new());
    baywall(&["keygen", &folder.path("far.key")]).succeed();
    for (name, fragments) in [
        ("key-change", json!({"32": 2, "131": 2})),
        ("challenge", json!({"5": 1, "32": 1, "129": 1, "131": 1})),
        ("aggressive", json!({"5": 1, "129": 1})),
    ] {
        let path = captures.join(format!("dnp3/iti-sa-{name}.pcap"));
        let frames = capture::read(&path, "tcp dst port 20000");
        let ends = capture::dissect(&frames[..1], &["ip.src", "ip.dst"]).remove(0);
        let link = Link::tcp(&ends[0], &ends[1]);
        let table = Link { master_address: 3, outstation_address: 4, ..link }.table("rtu");
        let denied = |keys: &str| {
            let peer = "[[peer]]\nname = 'far'\nkey_file = 'far.key'";
            let text = format!("version = 1\n{peer}\n{table}from = 'outside'\n{keys}");
            let mut replay = baywall(&["replay", "--json", "--policy", &folder.write("p", text)]);
            let mut report = replay.arg(&path).json();
            assert_eq!(report["dnp3"]["fragments"], fragments);
            report["denied"].take()
        };
        let allow = |point| format!("allow = [{{ functions = [5, 129], indexes = [{point}] }}]");
        let authenticated =
            |point| denied(&format!("authenticate = 'aggressive'\n{}", allow(point)));
        assert_eq!(authenticated(1), json!({}), "{name}");
        assert_eq!(authenticated(2).get("dnp3.index").is_some(), name != "key-change");
    }
}

fn broadcasts_over_tcp(keys: &str) {
    let lab = lab!();
    let mut site = Site::new(&lab, 3, keys);
    let (mut connections, mut relays) = (Vec::new(), Vec::new());
    for number in 0..3 {
        let (host, address) = (&site.master.inside.namespace, &site.links[number].outstation);
        connections.push(host.enter(|| TcpStream::connect(address).unwrap()));
        relays.push(site.relay(number));
        // The answer proves that the whole path is up.
        let poll = raw::fragment(FROM_MASTER, 1, 10 + number as u16, &hex("c001 3c0206"));
        connections[number].write_all(&poll).unwrap();
        connections[number].set_read_timeout(Some(PATIENCE)).unwrap();
        raw::read_fragment(&mut connections[number]);
    }
    let broadcast = |destination: u16, sequence: u8, point: u8| {
        for mut connection in &connections {
            let request = raw::fragment(FROM_MASTER, 1, destination, &latch(sequence, point));
            connection.write_all(&request).unwrap();
        }
    };
    relays.iter().for_each(|relay| relay.hold(true));
    broadcast(0xffff, 1, 1);
    let signed = Vec::from_iter(relays.iter().map(Relay::held));
    assert!(signed.iter().all(|copy| *copy == signed[0]), "it is signed once");
    let mut modified = signed[0].clone();
    modified[POINT_IN_SIGNED] = 2;
    let mut injected = modified.clone();
    injected[6] -= 1;
    for relay in &relays {
        relay.hold(false);
        for fragment in [&modified, &injected, &latch(1, 3), &signed[0], &signed[0]] {
            relay.inject(0xffff, fragment);
        }
    }
    for bay in &site.bays {
        bay.await_denied(&[("auth.bad_mac", 2), ("auth.unsigned", 1), ("auth.replay", 1)]);
    }
    site.signer.await_log("auth.refused");

    // The master's appliance allows point 8, and the outstations' do not.
    broadcast(0xffff, 2, 8);
    let mut expected = vec!["operate latch 1 1".to_owned()];
    for number in 0..20 {
        broadcast(0xfffd + u16::from(number % 3), number + 3, number % 8);
        expected.push(format!("operate latch {} 1", number % 8));
    }
    site.expect(&Vec::from_iter(expected.iter().map(String::as_str)));
    site.bays.iter().for_each(|bay| assert_eq!(bay.denied()["dnp3.index"], 1));
}

/// A master's appliance, and one for each opendnp3 outstation. No cable joins them: the test
/// carries their connections, as an attacker on the path would.
struct Site {
    signer: Appliance,
    bays: Vec<Appliance>,
    outstations: Vec<Outstation>,
    links: Vec<Link>,
    listeners: Vec<TcpListener>,
    master: Bay,
    places: Vec<Bay>,
}

impl Site {
    fn new(lab: &Lab, count: usize, keys: &str) -> Site {
        let mut master = lab.bay();
        master.name = "master".into();
        master.inside.add_address(&format!("{MASTER}/24"));
        let (mut bays, mut outstations, mut links) = (Vec::new(), Vec::new(), Vec::new());
        let (mut listeners, mut places, mut rules) = (Vec::new(), Vec::new(), String::new());
        for number in 0..count {
            let (name, ip) = (format!("bay{number}"), ip(number));
            let key = lab.key(&format!("{name}.key"));
            let mut bay = lab.bay();
            (bay.name, bay.peers) = (name.clone(), vec![("master".into(), key.clone())]);
            master.peers.push((name.clone(), key));
            bay.outside.add_address(&format!("{MASTER}/24"));
            bay.inside.add_address(&format!("{ip}/24"));
            master.outside.add_address(&format!("{ip}/24"));
            let link = Link {
                outstation_address: 10 + number as u16,
                timeout_ms: 5_000,
                ..Link::tcp(MASTER, &ip)
            };
            let table = format!("{}{keys}\n", link.table(&name));
            rules += &format!("{table}peer = '{name}'\n[[dnp3.allow]]\n");
            let listen = || TcpListener::bind(&link.outstation).unwrap();
            listeners.push(master.outside.namespace.enter(listen));
            bays.push(bay.start(&format!("{table}{RULES}")));
            outstations.push(link.start_outstation(&bay.inside.namespace));
            links.push(link);
            places.push(bay);
        }
        Site { signer: master.start(&rules), bays, outstations, links, listeners, master, places }
    }

    /// Takes the master's connection to an outstation, and carries it on.
    fn relay(&self, number: usize) -> Relay {
        let listener = &self.listeners[number];
        listener.set_nonblocking(true).unwrap();
        let mut near = None;
        eventually("the master connects", || {
            near = listener.accept().ok();
            near.is_some()
        });
        let address = &self.links[number].outstation;
        let connect = || TcpStream::connect(address).unwrap();
        Relay::new(near.unwrap().0, self.places[number].outside.namespace.enter(connect))
    }

    /// Waits until each outstation has run just these.
    #[track_caller]
    fn expect(&mut self, controls: &[&str]) {
        for outstation in &mut self.outstations {
            let expected = Vec::from_iter(controls.iter().map(|control| control.to_string()));
            eventually_eq("the controls", expected, || outstation.controls());
        }
    }
}

/// Gives the bay's inside host an address, and a UDP socket at `local`.
fn bind(bay: &Bay, ip: &str, local: &str) -> UdpSocket {
    bay.inside.add_address(&format!("{ip}/{}", if ip.contains(':') { 64 } else { 24 }));
    let socket = bay.inside.namespace.enter(|| UdpSocket::bind((local, 20_000)).unwrap());
    socket.set_broadcast(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn broadcast(master: &UdpSocket, outstations: &[UdpSocket], destination: u16, point: u8) {
    broadcast_to(([255; 4], 20_000).into(), master, outstations, destination, point);
}

/// Sends one datagram, and demands that it is the next that each outstation hears.
fn broadcast_to(
    everyone: SocketAddr,
    master: &UdpSocket,
    outstations: &[UdpSocket],
    destination: u16,
    point: u8,
) {
    let request = latch(point, point);
    let datagram = raw::fragment(FROM_MASTER, 1, destination, &request);
    master.send_to(&datagram, everyone).unwrap();
    for outstation in outstations {
        let mut datagram = [0; 512];
        uninterrupted(|| outstation.recv(&mut datagram)).expect("the broadcast comes");
        assert_eq!(datagram[4..6], destination.to_le_bytes());
        assert_eq!(raw::read_fragment(&mut &datagram[..]), request);
    }
}

/// Whether an untagged frame is a datagram whose first link frame has the function of [`latch`].
fn is_control(frame: &[u8]) -> bool {
    let ip_header = if frames::ethertype(frame) == Some(0x86dd) { 40 } else { 20 };
    let dnp3 = frame.get(14 + ip_header + 8..).unwrap_or_default();
    dnp3.starts_with(&[5, 0x64]) && dnp3.get(12) == Some(&6)
}

fn ip(outstation: usize) -> String {
    format!("198.18.0.{}", 10 + outstation)
}

/// Latches a point on, with no acknowledgement: opendnp3 takes no other control by broadcast.
fn latch(sequence: u8, point: u8) -> Vec<u8> {
    hex(&format!("c{:x}06 0c011701 {point:02x} 0301 64000000 64000000 00", sequence % 16))
}

/// Turns round the control that ends this many bytes before the fragment does.
fn latch_off(fragment: &mut [u8], trailer: usize) {
    let code = fragment.len() - trailer - 11;
    assert_eq!(std::mem::replace(&mut fragment[code], 4), 3);
}
