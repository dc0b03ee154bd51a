//! What `run` does to its ports, what it refuses, and what it leaves behind.

use std::net::{SocketAddrV6, UdpSocket};

use baywall_tests::frames::{self, Stream};
use baywall_tests::{Bay, Interface, Run, assert_mentions, binary, eventually, lab};
use serde_json::Value;

/// All that an appliance might change about a bay's ports.
pub fn settings(bay: &Bay) -> [(Value, String); 2] {
    let offloads = |port: &Interface| port.namespace.run(&format!("ethtool -k {}", port.name));
    bay.ports.each_ref().map(|port| (port.details(), offloads(port)))
}

/// Gives both ports routable addresses.
fn add_addresses(bay: &Bay) {
    for (subnet, port) in bay.ports.iter().enumerate() {
        port.add_address(&format!("198.18.{subnet}.9/24"));
        port.add_address(&format!("2001:db8:{subnet}::9/64"));
    }
}

/// Makes the appliance's own host send an IPv4 and an IPv6 datagram from each port.
fn make_the_host_speak(bay: &Bay) {
    for (subnet, port) in bay.ports.iter().enumerate() {
        let index = port.details()["ifindex"].as_u64().unwrap() as u32;
        bay.namespace.enter(|| {
            let (v4, v6) =
                (UdpSocket::bind("0.0.0.0:0").unwrap(), UdpSocket::bind("[::]:0").unwrap());
            v4.set_broadcast(true).unwrap();
            // A drop on the way out may come back as an error.
            let _ = v4.send_to(b"the host speaks", format!("198.18.{subnet}.255:9"));
            let all_nodes = SocketAddrV6::new("ff02::1".parse().unwrap(), 9, 0, index);
            let _ = v6.send_to(b"the host speaks", all_nodes);
        });
    }
}

#[test]
fn start_up_says_which_xdp_and_socket_modes_it_got() {
    // The modes as rtnetlink numbers them.
    for (setting, name, mode) in
        [("auto", "native", 1), ("native", "native", 1), ("generic", "generic", 2)]
    {
        let lab = lab!();
        let pair = lab.pair();
        let trip = Stream::goose(1);
        let rule = trip.rule("protect = 'gcm'");
        let [appliance, _peer] = pair.start(&format!("ports.xdp = '{setting}'\n{rule}"));
        appliance.await_log("appliance.started");
        assert_mentions!(appliance.log(), name, "copy");
        assert!(!appliance.log().contains("zero-copy"), "veth has no zero-copy");
        for port in &pair.a.ports {
            assert_eq!(port.details()["xdp"]["mode"], mode);
        }
        let (a, b) = pair.taps();
        a.cross(&b, &[trip.frame(0)]);
    }
}

#[test]
fn a_port_without_native_xdp_gets_generic() {
    let lab = lab!();
    let bay = lab.bay();
    // veth refuses a native program if the far end could send more than fits a page.
    bay.outside.set("mtu 65535");
    let before = settings(&bay);
    let refusal = bay.spawn("ports.xdp = 'native'", &[]).wait();
    assert!(matches!(refusal.code, Some(1 | 2)), "{refusal:?}");
    assert_mentions!(refusal.stderr, "out0", "native");
    assert_eq!(settings(&bay), before);

    let appliance = bay.start("");
    appliance.await_log("appliance.started");
    assert_mentions!(appliance.log(), "generic");
    let (inside, outside) = bay.taps();
    let arp = [frames::arp("198.18.0.1", "198.18.0.2")];
    inside.cross(&outside, &arp);
    outside.cross(&inside, &arp);
}

#[test]
fn busy_polling_carries_sealed_frames() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let rule = trip.rule("protect = 'gmac'");
    let [busy, _peer] = pair.start_each(&format!("ports.poll = 'busy'\n{rule}"), &rule);
    let (a, b) = pair.taps();
    a.cross(&b, &trip.frames(0..5));
    b.cross(&a, &trip.frames(5..10));
    busy.stop();
}

#[test]
fn the_ports_are_set_up_for_the_run_and_restored_after_it() {
    for (signal, xdp) in [(libc::SIGTERM, "native"), (libc::SIGINT, "generic")] {
        let lab = lab!();
        let pair = lab.pair();
        let rule = Stream::goose(1).rule("protect = 'gcm'");
        // What the operator had already set must stay set.
        pair.b.ports[0].set("promisc on");
        pair.b.ports[1].set("mtu 1600");
        pair.b.ports[1].offload("rxvlan off");
        assert!(pair.a.ports.iter().all(|port| port.has_offload("rx-vlan-offload")));
        let before = [&pair.a, &pair.b].map(settings);

        let appliances = pair.start(&format!("ports.xdp = '{xdp}'\n{rule}"));
        for port in &pair.a.ports {
            assert_ne!(port.details()["promiscuity"], 0, "{port} is promiscuous");
            assert!(!port.has_offload("rx-vlan-offload"), "{port} strips no tags");
        }
        assert!(pair.a.ports[1].details()["mtu"].as_u64().unwrap() >= 1500 + 32);
        assert_eq!(pair.b.ports[1].details()["mtu"], 1600);

        for mut appliance in appliances {
            appliance.signal(signal);
            assert_eq!(appliance.wait().exited(0).stdout, "");
        }
        assert_eq!([&pair.a, &pair.b].map(settings), before);
    }
}

#[test]
fn the_hosts_own_stack_is_silent_while_the_appliance_runs() {
    for xdp in ["native", "generic"] {
        let lab = lab!();
        let bay = lab.bay();
        let appliance = bay.start(&format!("ports.xdp = '{xdp}'"));
        let (inside, outside) = bay.taps();
        add_addresses(&bay);
        make_the_host_speak(&bay);
        // These ask for the host's own addresses. They cross, and are the first thing to arrive.
        inside.cross(&outside, &[frames::arp("198.18.0.1", "198.18.0.9")]);
        outside.cross(&inside, &[frames::arp("198.18.1.1", "198.18.1.9")]);
        inside.expect_nothing();
        outside.expect_nothing();

        appliance.stop();
        make_the_host_speak(&bay);
        for tap in [inside, outside] {
            tap.keeping(|frame| frames::contains(frame, b"the host speaks")).collect(2);
        }
    }
}

#[test]
fn a_port_with_a_routable_address_is_refused_unless_forced() {
    for (port, address, prefix) in [(0, "198.18.0.9", 24), (1, "2001:db8::9", 64)] {
        let lab = lab!();
        let bay = lab.bay();
        bay.ports[port].add_address(&format!("{address}/{prefix}"));
        let before = settings(&bay);
        let refusal = bay.spawn("", &[]).wait().exited(2);
        assert_mentions!(refusal.stderr, &bay.ports[port].name, address, "--force");
        assert_eq!(settings(&bay), before);
        bay.spawn("", &["--force"]).await_ready();
    }
}

#[test]
fn an_address_is_found_however_high_it_is_stacked_on_a_port() {
    let lab = lab!();
    let bay = lab.bay();
    bay.namespace.run("ip link add br0 type bridge");
    bay.namespace.run("ip link add link br0 name login type macvlan");
    bay.ports[1].set("master br0");
    bay.namespace.interface("login").add_address("198.18.0.9/24");
    let mut appliance = bay.spawn("", &[]);
    eventually("it has decided", || appliance.log().contains('\n'));
    assert_mentions!(appliance.log(), "out0", "198.18.0.9 through login");
    appliance.process.wait().exited(2);
}

#[test]
fn a_link_local_address_is_no_reason_to_refuse() {
    let lab = lab!();
    let bay = lab.bay();
    bay.ports[0].add_address("fe80::9/64");
    bay.start("").stop();
}

#[test]
fn a_bad_policy_or_key_attaches_nothing() {
    let lab = lab!();
    let mut bay = lab.bay();
    let before = settings(&bay);
    let refusal = bay.spawn("[[goose]]\ndestination = '01:0c:cd:01:00'\nappid = 1", &[]).wait();
    assert_mentions!(refusal.exited(2).stderr, "a.toml:6", "01:0c:cd:01:00", "fix");
    assert_eq!(settings(&bay), before);

    bay.peers.push(("b".into(), lab.folder.path("absent.key")));
    assert_mentions!(bay.spawn("", &[]).wait().exited(2).stderr, "absent.key");
    assert_eq!(settings(&bay), before);
}

#[test]
fn a_missing_interface_is_named() {
    let lab = lab!();
    let bay = lab.bay();
    let before = settings(&bay);
    let policy =
        lab.folder.write("a.toml", "version = 1\n[ports]\ninside = 'in0'\noutside = 'gone7'");
    assert_mentions!(bay.spawn_file(&policy, &[]).wait().exited(2).stderr, "gone7");
    assert_eq!(settings(&bay), before);
}

#[test]
fn a_missing_capability_is_named() {
    let lab = lab!();
    let bay = lab.bay();
    let (policy, before) = (bay.write_policy(""), settings(&bay));
    // CAP_SYS_ADMIN can stand in for CAP_BPF.
    for (without, name) in [
        ("-net_admin", "CAP_NET_ADMIN"),
        ("-net_raw", "CAP_NET_RAW"),
        ("-bpf,-sys_admin", "CAP_BPF"),
    ] {
        let mut run = bay.command("setpriv");
        run.args(["--inh-caps=-all", &format!("--bounding-set={without}")]).arg(binary());
        let refusal = run.args(["run", &policy]).finish();
        assert!(matches!(refusal.code, Some(1 | 2)), "{refusal:?}");
        assert_mentions!(refusal.stderr, name);
        assert_eq!(settings(&bay), before);
    }
}

#[test]
fn a_second_appliance_on_the_same_ports_fails_and_leaves_the_first_alone() {
    let lab = lab!();
    let bay = lab.bay();
    let first = bay.start("");
    let during = settings(&bay);
    for name in ["a", "another"] {
        let policy =
            format!("version = 1\nname = '{name}'\n[ports]\ninside = 'in0'\noutside = 'out0'");
        let refusal = bay.spawn_file(&lab.folder.write("second.toml", policy), &[]).wait();
        assert!(matches!(refusal.code, Some(1 | 2)), "{refusal:?}");
        assert_eq!(settings(&bay), during);
    }
    let (inside, outside) = bay.taps();
    inside.cross(&outside, &[frames::arp("198.18.0.1", "198.18.0.2")]);
    first.await_count("/classes/arp/allowed", 1);
}

#[test]
fn a_port_stays_claimed_while_it_is_down_and_against_another_run_folder() {
    let lab = lab!();
    let bay = lab.bay();
    let _first = bay.start("");
    let policy = bay.write_policy("");
    for state in ["down", "up"] {
        bay.ports[0].set(state);
        let mut second = bay.command(binary());
        second.env("BAYWALL_RUN_DIR", lab.folder.path("elsewhere")).args(["run", &policy]);
        assert_mentions!(second.finish().exited(2).stderr, "another baywall is running on in0");
    }
}
