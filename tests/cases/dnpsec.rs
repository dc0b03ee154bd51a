//! DNP3 between two appliances, across a router.
//!
//! ```text
//! ┌────────┐  ┌─────┐  ┌─────────────────────────────┐  ┌─────┐  ┌────────────┐
//! │ master ├──┤ "a" ├──┤a.outside   router  b.outside├──┤ "b" ├──┤ outstation │
//! └────────┘  └─────┘  └─────────────────────────────┘  └─────┘  └────────────┘
//! 198.18.1.2           198.18.1.1           198.18.2.1           198.18.2.2
//! ```

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use baywall_tests::dnp3::{Control, Link, Master, Medium, Outstation, raw};
use baywall_tests::frames::{self, Frame, contains};
use baywall_tests::{
    Appliance, Lab, PATIENCE, Pair, Run, assert_mentions, baywall, eventually, eventually_eq, lab,
    uninterrupted,
};

const MASTER: &str = "198.18.1.2";
const OUTSTATION: &str = "198.18.2.2";
/// A point value that is easy to find in a capture.
const VALUE: i32 = 0x1badcafe;
/// Everything but a control of any index other than 3.
const ALLOW: &str = "housekeeping = true\n\
    [[dnp3.allow]]\nfunctions = ['read', 'response', 'unsolicited_response']\n\
    [[dnp3.allow]]\nfunctions = ['select', 'operate', 'direct_operate']\nindexes = [3]\n";
const READ: &str = "c0 01 3c0106";

/// A pair whose switch has been made into a router.
fn routed(lab: &Lab) -> Pair {
    let pair = lab.pair();
    pair.switch.namespace.sysctl("ipv4/ip_forward", "1");
    for (bay, net) in [(&pair.a, 1), (&pair.b, 2)] {
        bay.outside.set("nomaster");
        bay.outside.add_address(&format!("198.18.{net}.1/24"));
        bay.inside.add_address(&format!("198.18.{net}.2/24"));
        bay.inside.namespace.run(&format!("ip route add 198.18.0.0/15 via 198.18.{net}.1"));
    }
    pair
}

/// With no `from`, so that the appliances find out their sides for themselves.
fn rules(link: &Link, protect: &str) -> String {
    format!("{}protect = '{protect}'\n{ALLOW}", link.table("rtu"))
}

fn stations(pair: &Pair, link: &Link) -> (Master, Outstation) {
    let outstation = link.start_outstation(&pair.b.inside.namespace);
    let mut master = link.start_master(&pair.a.inside.namespace);
    master.await_startup();
    (master, outstation)
}

fn udp_sockets(pair: &Pair) -> [UdpSocket; 2] {
    [(&pair.a, MASTER, OUTSTATION), (&pair.b, OUTSTATION, MASTER)].map(|(bay, own, far)| {
        let socket = bay.inside.namespace.enter(|| UdpSocket::bind((own, 20_000))).unwrap();
        socket.connect((far, 20_000)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    })
}

#[track_caller]
fn cross(from: &UdpSocket, to: &UdpSocket, datagram: &[u8]) {
    from.send(datagram).unwrap();
    let mut arrived = [0; 300];
    let len = uninterrupted(|| to.recv(&mut arrived)).expect("a datagram comes");
    assert_eq!(arrived[..len], *datagram);
}

fn await_denial(appliance: &Appliance, reason: &str) {
    eventually(reason, || appliance.denied().contains_key(reason));
}

#[test]
fn opendnp3_works_in_every_mode_and_only_gcm_hides_the_values() {
    for link in [Link::tcp(MASTER, OUTSTATION), Link::udp(MASTER, OUTSTATION)] {
        for protect in ["none", "gmac", "gcm"] {
            let lab = lab!();
            let pair = routed(&lab);
            // A poll then fills several fragments of several frames.
            let link = Link { points: 200, ..link.clone() };
            let table =
                |peer| format!("{}protect = '{protect}'\npeer = '{peer}'\n", link.table("rtu"));
            let appliances =
                pair.start_each(&(table("b") + "[[dnp3.allow]]"), &(table("a") + ALLOW));
            let router = pair.b.outside.tap();
            let (mut master, mut outstation) = stations(&pair, &link);

            // Several, since a CRC may cut one in two.
            let events = [7, 8, 9].map(|index| (index, f64::from(VALUE)));
            outstation.raise("analog", &events);
            eventually_eq("the events", events.to_vec(), || master.events(32));
            let points = master.poll().unwrap();
            assert!(
                points.iter().any(|it| (it.group, it.index, it.value) == (30, 7, VALUE.into()))
            );
            assert_eq!(master.select_and_operate(3, Control::Latch(true)), "SUCCESS");
            // The far appliance judges what it has opened, and seals its refusal.
            assert_eq!(master.direct_operate(4, Control::Latch(true)), "NOT_AUTHORIZED");
            assert_eq!(outstation.controls(), ["select latch 3 1", "operate latch 3 1"]);

            let captured = router.drain();
            let shows = |bytes: &[u8]| captured.iter().any(|frame| contains(frame, bytes));
            assert_eq!(shows(&VALUE.to_le_bytes()), protect != "gcm", "{protect}");
            for (mode, answer) in [("gmac", [0, 0, 0x61, 0x90]), ("gcm", [0, 0, 0x71, 0x8f])] {
                assert_eq!(shows(&answer), protect == mode, "an acknowledgement in {mode}");
            }
            for appliance in appliances.iter().filter(|_| protect != "none") {
                assert!(appliance.count("/tunnels/0/acknowledged") > 5);
                assert!(appliance.denied().keys().all(|reason| !reason.starts_with("dnpsec.")));
            }
        }
    }
}

#[test]
fn no_event_is_lost_or_doubled_while_keys_change() {
    for link in [Link::tcp(MASTER, OUTSTATION), Link::udp(MASTER, OUTSTATION)] {
        let lab = lab!();
        let pair = routed(&lab);
        let settings = "link.rekey_every = '100ms'\nlink.cipher = 'aes-256'\n";
        let [a, _b] = pair.start(&format!("{settings}{}", rules(&link, "gcm")));
        let (mut master, mut outstation) = stations(&pair, &link);

        let (first, mut raised) = (a.count("/tunnels/0/sessions"), Vec::new());
        eventually("the keys have changed ten times", || {
            let events = Vec::from_iter((0..5).map(|index| (index, raised.len() as f64 + 1.0)));
            outstation.raise("analog", &events);
            raised.extend(events);
            eventually_eq("the events", raised.clone(), || master.events(32));
            a.count("/tunnels/0/sessions") >= first + 10
        });
        assert!(link.medium == Medium::Udp || master.connections() == 1);
    }
}

#[test]
fn a_tcp_master_gets_through_again_after_either_appliance_crashes() {
    let lab = lab!();
    let (pair, link) = (routed(&lab), Link::tcp(MASTER, OUTSTATION));
    let rules = rules(&link, "gcm");
    let mut appliances = pair.start(&rules);
    let (mut master, _outstation) = stations(&pair, &link);
    for (end, bay) in [&pair.a, &pair.b].into_iter().enumerate() {
        appliances[end].signal(libc::SIGKILL);
        appliances[end].process.wait();
        appliances[end] = bay.start(&rules);
        eventually("a poll is answered", || master.poll().is_ok());
        assert_eq!(appliances[end].count("/tunnels/0/conversations"), 1);
    }
}

#[test]
fn over_udp_the_first_datagram_after_a_crash_arrives_and_recorded_ones_do_not() {
    let lab = lab!();
    let pair = routed(&lab);
    let rules = rules(&Link::udp(MASTER, OUTSTATION), "gmac");
    let mut appliances = pair.start(&rules);
    let [master, outstation] = udp_sockets(&pair);
    let (from_a, at_b) = (pair.a.outside.tap(), pair.b.outside.tap());

    cross(&master, &outstation, &raw::request(READ));
    let sealed = from_a.drain().into_iter().find(|frame| contains(frame, &raw::hex(READ)));
    // As the router would send it.
    let address =
        frames::from_hex(&pair.b.inside.details()["address"].as_str().unwrap().replace(':', ""));
    let recorded: Frame = [&address, &sealed.expect("GMAC is readable")[6..]].concat();
    at_b.send(&recorded);
    await_denial(&appliances[1], "dnpsec.replayed");

    for (end, bay) in [(0, &pair.a), (1, &pair.b)] {
        appliances[end].signal(libc::SIGKILL);
        appliances[end].process.wait();
        appliances[end] = bay.start(&rules);
        cross(&master, &outstation, &raw::request(&format!("c{} 01 3c0206", 1 + end)));
        let drops = || appliances[1].denied().values().sum::<u64>();
        let before = drops();
        at_b.send(&recorded);
        eventually("its drop", || drops() > before);
    }
    cross(&master, &outstation, &raw::request("c3 01 3c0306"));
}

#[test]
fn plain_dnp3_from_outside_never_reaches_the_outstation() {
    let lab = lab!();
    let (pair, link) = (routed(&lab), Link::tcp(MASTER, OUTSTATION));
    let plain = format!("{}peer = 'b'\n{ALLOW}", link.table("rtu"));
    let [_a, b] = pair.start_each(&plain, &rules(&link, "gcm"));
    let listener = pair.b.inside.namespace.enter(|| TcpListener::bind(&link.outstation)).unwrap();
    let connect = || TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE);
    pair.a.inside.namespace.enter(connect).unwrap().write_all(&raw::request(READ)).unwrap();

    await_denial(&b, "dnpsec.unprotected");
    let (mut far, mut arrived) = (listener.accept().unwrap().0, Vec::new());
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(
        far.read_to_end(&mut arrived).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionReset
    );
    assert_eq!((arrived.len(), &b.status()["ready"]), (0, &false.into()));
    assert_mentions!(b.status_command().finish().stdout, "plain DNP3 comes from outside");
}

#[test]
fn a_wrong_key_is_named_and_a_reload_puts_it_right() {
    let lab = lab!();
    let mut pair = routed(&lab);
    let right = std::mem::replace(&mut pair.b.peers[0].1, lab.key("wrong.key"));
    let rules = rules(&Link::udp(MASTER, OUTSTATION), "gcm");
    let [a, mut b] = pair.start(&rules);
    let [master, outstation] = udp_sockets(&pair);

    master.send(&raw::request(READ)).unwrap();
    for (appliance, peer) in [(&a, "b"), (&b, "a")] {
        appliance.await_log(&format!("{peer} has a different shared key"));
        assert_eq!(appliance.status()["ready"], false);
    }
    await_denial(&a, "dnpsec.no_key");
    pair.b.peers[0].1 = right;
    pair.b.write_policy(&rules);
    b.reload();
    cross(&master, &outstation, &raw::request("c1 01 3c0206"));
    eventually("both are ready", || [&a, &b].iter().all(|it| it.status()["ready"] == true));
}

#[test]
fn replay_judges_plain_and_gmac_captures_and_says_that_gcm_is_closed_to_it() {
    for (protect, reads, alerts) in [("gmac", Some(1), None), ("gcm", None, Some(1))] {
        let lab = lab!();
        let pair = routed(&lab);
        let rules = rules(&Link::udp(MASTER, OUTSTATION), protect);
        let _appliances = pair.start(&rules);
        let [master, outstation] = udp_sockets(&pair);
        let taps = [pair.b.inside.tap(), pair.a.outside.tap()];
        cross(&master, &outstation, &raw::request(READ));

        for (tap, reads, alerts) in [(&taps[0], Some(1), None), (&taps[1], reads, alerts)] {
            let capture = lab.folder.write_capture("link.pcap", &tap.drain(), 1000);
            let policy = pair.a.write_policy(&rules);
            let report = baywall(&["replay", &capture, "--policy", &policy, "--json"]).json();
            assert_eq!(report["denied"], serde_json::json!({}));
            assert_eq!(report["dnp3"]["fragments"]["1"].as_u64(), reads);
            assert_eq!(report["alerts"]["dnpsec.not_opened"].as_u64(), alerts);
        }
    }
}

#[test]
fn the_event_limiter_and_authentication_work_on_the_plain_side() {
    for link in [Link::tcp(MASTER, OUTSTATION), Link::udp(MASTER, OUTSTATION)] {
        let lab = lab!();
        let pair = routed(&lab);
        let rules =
            format!("{}protect = 'gcm'\nauthenticate = 'challenge'\n{ALLOW}", link.table("rtu"));
        let limiter =
            format!("[[aggregator]]\nip = '{MASTER}'\nbuffer = 10\ndrained_every = '500ms'");
        let [a, b] = pair.start_each(&format!("{rules}{limiter}"), &rules);
        let (mut master, mut outstation) = stations(&pair, &link);

        let events = Vec::from_iter((1..=30).map(|value| (value % 10, f64::from(value))));
        outstation.raise("analog", &events);
        eventually_eq("the events", events, || master.events(32));
        assert!(a.count("/event_sources/0/delayed") > 0);
        let before = b.count("/authentication/0/requests");
        assert_eq!(master.direct_operate(3, Control::Latch(true)), "SUCCESS");
        assert_eq!(b.count("/authentication/0/requests"), before + 1);
    }
}

#[test]
fn an_authenticated_udp_broadcast_crosses_beside_the_tunnel() {
    let lab = lab!();
    let pair = lab.pair();
    pair.a.inside.add_address(&format!("{MASTER}/15"));
    pair.b.inside.add_address(&format!("{OUTSTATION}/15"));
    let table = Link::udp(MASTER, OUTSTATION).table("rtu");
    let appliances =
        pair.start(&format!("{table}protect = 'gcm'\nbroadcast = 'sab'\n[[dnp3.allow]]"));
    let [master, outstation] = [(&pair.a, MASTER), (&pair.b, "0.0.0.0")]
        .map(|(bay, ip)| bay.inside.namespace.enter(|| UdpSocket::bind((ip, 20_000))).unwrap());
    master.set_broadcast(true).unwrap();
    outstation.set_read_timeout(Some(PATIENCE)).unwrap();

    let mut arrived = [0; 300];
    master.send_to(&raw::request(READ), (OUTSTATION, 20_000)).unwrap();
    uninterrupted(|| outstation.recv(&mut arrived)).expect("the poll comes");
    for freeze in ["c0 08 140006", "c1 08 140006"] {
        let datagram = raw::fragment(raw::FROM_MASTER, 1, 0xffff, &raw::hex(freeze));
        master.send_to(&datagram, "255.255.255.255:20000").unwrap();
        let len = uninterrupted(|| outstation.recv(&mut arrived)).expect("the broadcast comes");
        assert_eq!(raw::read_fragment(&mut &arrived[..len]), raw::hex(freeze));
    }
    appliances.iter().for_each(|appliance| appliance.await_denied(&[]));
}
