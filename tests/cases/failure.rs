//! Crashes, hangs and dead links.

use std::fs;

use baywall_tests::frames::{Stream, udp};
use baywall_tests::{Appliance, Bay, Run, assert_mentions, binary, eventually, hold_thread, lab};

use crate::ports::settings;

fn kill(mut appliance: Appliance) {
    appliance.signal(libc::SIGKILL);
    assert_eq!(appliance.wait().code, None);
}

fn detach(bay: &Bay) -> baywall_tests::Finished {
    bay.command(binary()).args(["detach", &bay.write_policy("")]).finish()
}

#[test]
fn after_a_crash_on_failure_decides_and_a_new_process_takes_over() {
    for (on_failure, xdp) in
        [("closed", "native"), ("open", "native"), ("closed", "generic"), ("open", "generic")]
    {
        let lab = lab!();
        let pair = lab.pair();
        let [plain, checked, signed, secret] = [1, 2, 3, 4].map(Stream::goose);
        let rules = [
            format!("ports.on_failure = '{on_failure}'\nports.xdp = '{xdp}'\n"),
            plain.rule(""),
            checked.rule("conf_rev = 1"),
            signed.rule("protect = 'gmac'"),
            secret.rule("protect = 'gcm'"),
            "[[dnp3]]\nmaster = { ip = '198.18.0.1', address = 1 }\ntransport = 'udp'\n".into(),
            "outstation = { ip = '198.18.0.2', address = 2 }\nauthenticate = 'aggressive'\n".into(),
        ]
        .concat();
        let before = settings(&pair.a);
        let [appliance, peer] = pair.start(&rules);
        let (inside, outside) = pair.a.taps();
        kill(appliance);

        // One queue keeps the order, so a frame that arrives shows that those before it were dropped.
        let unchecked = if on_failure == "open" { vec![checked.frame(0)] } else { Vec::new() };
        inside.send_all(&[
            Stream::goose(9).frame(0),
            secret.frame(0),
            checked.frame(0),
            plain.frame(0),
        ]);
        outside.expect(&[unchecked.clone(), vec![plain.frame(0)]].concat());
        let control = udp("198.18.0.1:20000", "198.18.0.2:20000", b"a forged control");
        outside.send_all(&[
            signed.frame(0),
            secret.frame(0),
            control,
            checked.frame(0),
            plain.frame(0),
        ]);
        inside.expect(&[unchecked, vec![plain.frame(0)]].concat());

        // The kernel's stream flows all through the takeover.
        let mut successor = pair.a.spawn(&rules, &[]);
        eventually("it has taken over", || {
            inside.cross(&outside, &plain.frames(0..20));
            successor.log().contains("appliance.started")
        });
        assert_mentions!(successor.log(), "took over");
        successor.await_ready();
        eventually("the peer is ready", || peer.status()["ready"] == true);
        inside.cross(&pair.b.inside.tap(), &[checked.frame(1), signed.frame(1), secret.frame(1)]);
        successor.stop();
        assert_eq!(settings(&pair.a), before);
    }
}

#[test]
fn detach_restores_the_ports_of_a_dead_appliance_and_spares_a_live_one() {
    let lab = lab!();
    let bay = lab.bay();
    let before = settings(&bay);
    let appliance = bay.start("");
    let during = settings(&bay);
    assert_mentions!(detach(&bay).exited(1).stderr, "running");
    kill(appliance);
    assert_eq!(settings(&bay), during);
    assert_mentions!(detach(&bay).exited(0).stdout, "Detached");
    assert_eq!(settings(&bay), before);
    assert_eq!(bay.namespace.run("tc filter show dev in0 egress"), "");
    assert_mentions!(detach(&bay).exited(0).stdout, "Nothing");
}

#[test]
fn detach_brings_up_a_port_that_the_dead_appliance_was_holding_down() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("ports.propagate_link_loss = true");
    bay.outside.set("down");
    appliance.await_log("is taken down");
    kill(appliance);
    detach(&bay).exited(0);
    assert_mentions!(bay.ports[0].details()["flags"].to_string(), "\"UP\"");
}

#[test]
fn detach_names_what_it_lacks() {
    let lab = lab!();
    let bay = lab.bay();
    kill(bay.start(""));
    for (without, name) in [("-net_admin", "CAP_NET_ADMIN"), ("-net_raw", "CAP_NET_RAW")] {
        let mut powerless = bay.command("setpriv");
        powerless.args(["--inh-caps=-all", &format!("--bounding-set={without}")]).arg(binary());
        let refusal = powerless.args(["detach", &bay.write_policy("")]).finish();
        assert_mentions!(refusal.exited(2).stderr, name, "root");
    }
    let no_ports = lab.folder.write("bare.toml", "version = 1");
    let refusal = bay.command(binary()).args(["detach", &no_ports]).finish();
    assert_mentions!(refusal.exited(2).stderr, "no ports");
}

#[test]
fn ports_that_a_newer_release_set_up_are_left_to_it() {
    let lab = lab!();
    let bay = lab.bay();
    kill(bay.start(""));
    let during = settings(&bay);
    for file in fs::read_dir(lab.folder.path("")).unwrap().flatten() {
        if file.file_name().to_string_lossy().starts_with("port-") {
            fs::write(file.path(), r#"{"version": 2, "programs": {"xdp": 7}}"#).unwrap();
        }
    }
    assert_mentions!(detach(&bay).exited(1).stderr, "newer baywall");
    assert_mentions!(bay.spawn("", &[]).wait().exited(2).stderr, "newer baywall");
    assert_eq!(settings(&bay), during);

    // Once its programs are gone, its files mean nothing.
    bay.ports.iter().for_each(|port| port.set("xdp off"));
    bay.start("").stop();
}

#[test]
fn a_hung_worker_ends_the_process_and_the_kernels_streams_flow_on() {
    let lab = lab!();
    let bay = lab.bay();
    let trip = Stream::goose(1);
    let appliance = bay.start(&trip.rule(""));
    let (worker, ..) =
        appliance.threads("Pid").into_iter().find(|(_, name, _)| name == "worker 0").unwrap();
    std::thread::scope(|scope| {
        let log = || appliance.log();
        let holder = scope.spawn(move || {
            hold_thread(worker);
            std::thread::park_timeout(baywall_tests::PATIENCE);
        });
        eventually("the hang is noticed", || log().contains("worker 0 is hung"));
        holder.thread().unpark();
    });
    appliance.wait().exited(1);
    let (inside, outside) = bay.taps();
    inside.cross(&outside, &[trip.frame(0)]);
}

#[test]
fn frames_for_a_dead_link_are_counted_and_never_sent_late() {
    let lab = lab!();
    let bay = lab.bay();
    let (plain, checked) = (Stream::goose(1), Stream::goose(2));
    let appliance = bay.start(&(plain.rule("") + &checked.rule("conf_rev = 1")));
    let inside = bay.inside.tap();
    let has_link = || appliance.status()["ports"][1]["link"] == true;
    // First the far end goes, then the port itself.
    for (round, end) in (1..).zip([&bay.outside, &bay.ports[1]]) {
        end.set("down");
        eventually("the link is down", || !has_link());
        inside.send_all(&[plain.frames(0..5), checked.frames(0..5)].concat());
        appliance.await_denied(&[("port.tx_failed", 10 * round)]);
        end.set("up");
        eventually("the link is up", has_link);
        let outside = bay.outside.tap();
        inside.cross(&outside, &[checked.frame(5), plain.frame(5)]);
        outside.cross(&inside, &[checked.frame(6), plain.frame(6)]);
    }
    for text in ["port.link_down", "port.link_up", "did not take a forwarded frame"] {
        appliance.await_log(text);
    }
}

#[test]
fn a_dead_port_can_take_the_other_down_with_it() {
    let lab = lab!();
    let bay = lab.bay();
    let trip = Stream::goose(1);
    let appliance =
        bay.start(&format!("ports.propagate_link_loss = true\n{}", trip.rule("conf_rev = 1")));
    for (cut, other) in [(&bay.outside, &bay.inside), (&bay.inside, &bay.outside)] {
        cut.set("down");
        eventually("the other device has lost its link", || other.details()["operstate"] != "UP");
        cut.set("up");
        eventually("both have their links", || {
            let ports = appliance.status()["ports"].take();
            ports[0]["link"] == true
                && ports[1]["link"] == true
                && other.details()["operstate"] == "UP"
        });
        let (inside, outside) = bay.taps();
        inside.cross(&outside, &[trip.frame(0)]);
    }
}

#[test]
fn frames_that_overflow_a_ring_are_counted_and_cost_the_trips_nothing() {
    let lab = lab!();
    let bay = lab.bay();
    let (samples, trip) = (Stream::sv(1), Stream::goose(1));
    let mut appliance = bay.start(&(samples.rule("conf_rev = 1") + &trip.rule("conf_rev = 1")));
    let (inside, outside) = bay.taps();
    appliance.freeze();
    inside.send_all(&[samples.frames(0..6000), trip.frames(0..3)].concat());
    inside.cross(&outside, &[baywall_tests::frames::arp("198.18.0.1", "198.18.0.2")]);
    appliance.signal(libc::SIGCONT);
    outside.expect(&trip.frames(0..3));
    appliance.await_count("/classes/sv/frames", 6000);
    let through = appliance.count("/classes/sv/allowed");
    assert!(through < 6000);
    appliance.await_denied(&[("port.ring_full", 6000 - through)]);
    outside.expect(&samples.frames(0..through as u32));
}
