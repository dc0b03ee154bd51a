//! MMS services: libiec61850 through live appliances, and public captures through `replay`.

use std::path::Path;

use baywall_tests::frames::{self, MACSEC};
use baywall_tests::{
    Folder, Interface, Process, Run, assert_mentions, baywall, capture, captures, eventually_eq,
    lab,
};
use serde_json::{Value, json};

const CLIENT: &str = "198.18.0.5";
const SERVER: &str = "198.18.0.11";
const DENIED: &str = "access denied";

fn rule(client: &str, server: &str, more: &str) -> String {
    format!(
        "[[mms]]\nname = 'hmi'\nclient = {{ ip = '{client}' }}\nserver = {{ ip = '{server}' }}\n{more}\n"
    )
}

fn start(host: &Interface, role: &str) -> Process {
    let mut peer = host.namespace.python("mms_peer.py", &[role, SERVER]);
    assert_eq!(peer.line(), "ready");
    peer
}

/// A server whose measurement is 2.5, and a client that has associated with it.
fn associate(client: &Interface, server: &Interface) -> (Process, Process) {
    client.add_address(&format!("{CLIENT}/24"));
    server.add_address(&format!("{SERVER}/24"));
    let mut server = start(server, "server");
    server.ask("set 2.5");
    (start(client, "client"), server)
}

#[test]
fn a_read_only_client_reads_has_a_control_refused_and_reads_again() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&rule(CLIENT, SERVER, "services = ['browse', 'read', 'report']"));
    let (mut client, mut server) = associate(&bay.outside, &bay.inside);

    assert_eq!(client.ask("read"), "2.5");
    for request in ["operate", "select", "write", "files"] {
        assert_eq!(client.ask(request), DENIED, "{request}");
    }
    server.ask("set 7.5");
    assert_eq!(client.ask("read"), "7.5");
    assert_eq!([client.ask("report"), client.ask("release")], ["ok", "ok"]);
    assert_eq!(server.ask("controls"), "0");
    appliance.await_denied(&[("mms.service_denied", 4)]);
    appliance.await_log("bayLD/GGIO1$CO$Trip$Oper");
}

#[test]
fn each_service_is_granted_apart_from_the_others() {
    let lab = lab!();
    let bay = lab.bay();
    let rules = |more| rule(CLIENT, SERVER, &format!("services = ['browse', 'read', '{more}']"));
    let appliance = bay.start(&rules("control"));
    let (mut client, mut server) = associate(&bay.outside, &bay.inside);
    let requests = ["operate", "write", "report", "files"];
    assert_eq!(requests.map(|it| client.ask(it)), ["ok", DENIED, DENIED, DENIED]);
    assert_eq!(client.ask("select"), "ok");
    appliance.stop();

    for (service, granted) in [("write", "write"), ("file", "files")] {
        let appliance = bay.start(&rules(service));
        let mut client = start(&bay.outside, "client");
        let expected = requests.map(|it| if it == granted { "ok" } else { DENIED });
        assert_eq!(requests.map(|it| client.ask(it)), expected);
        appliance.stop();
    }
    assert_eq!(server.ask("controls"), "1");
}

#[test]
fn monitor_mode_counts_a_control_and_lets_it_through() {
    let lab = lab!();
    let bay = lab.bay();
    let rules = rule(CLIENT, SERVER, "services = ['browse', 'read']");
    let appliance = bay.start(&format!("mode = 'monitor'\n{rules}"));
    let (mut client, mut server) = associate(&bay.outside, &bay.inside);
    assert_eq!(client.ask("operate"), "ok");
    // libiec61850 answers a control before it carries it out.
    eventually_eq("the controls carried out", "1".to_owned(), || server.ask("controls"));
    appliance.await_denied(&[("mms.service_denied", 1)]);
}

/// Returns the answer to a control.
fn browse_through_a_sealed_pair(services: &str) -> Option<String> {
    let lab = baywall_tests::Lab::new()?;
    let pair = lab.pair();
    let rules =
        |from| rule(CLIENT, SERVER, &format!("from = '{from}'\nprotect = 'gcm'\n{services}"));
    let _appliances = pair.start_each(&rules("inside"), &rules("outside"));
    let (link, delivered) = (pair.b.outside.tap(), pair.a.inside.tap());
    let (mut client, _server) = associate(&pair.a.inside, &pair.b.inside);

    assert_eq!([client.ask("read"), client.ask("browse")], ["2.5", "1055 names"]);
    let answer = client.ask("operate");
    assert_eq!(client.ask("read"), "2.5");

    let (link, delivered) = (link.drain(), delivered.drain());
    let has_a_name = |frame: &Vec<u8>| frames::contains(frame, b"GGIO1$MX$AnIn");
    assert!(delivered.iter().any(has_a_name));
    assert!(
        !link.iter().any(|frame| has_a_name(frame) || frames::ethertype(frame) == Some(0x0800))
    );
    let is_full = |frame: &Vec<u8>| frames::ethertype(frame) == Some(MACSEC) && frame.len() > 1514;
    assert!(link.iter().any(is_full), "no segment of full size was sealed");
    Some(answer)
}

#[test]
fn a_sealed_pair_carries_full_size_segments() {
    assert!(browse_through_a_sealed_pair("").is_none_or(|answer| answer == "ok"));
}

#[test]
fn services_are_judged_under_sealing() {
    let answer = browse_through_a_sealed_pair("services = ['browse', 'read']");
    assert!(answer.is_none_or(|answer| answer == DENIED));
}

/// The MMS denials in a capture, when every client in it may use these services.
fn denials(capture: &Path, services: &str) -> Value {
    let mut tshark = std::process::Command::new("tshark");
    tshark.arg("-r").arg(capture).args(["-Y", "tcp.dstport == 102", "-T", "fields"]);
    let hosts = tshark.args(["-e", "ip.src", "-e", "ip.dst"]).succeed();
    let hosts = std::collections::BTreeSet::from_iter(hosts.lines());
    let rules = hosts.iter().enumerate().map(|(index, hosts)| {
        let (client, server) = hosts.split_once('\t').unwrap();
        rule(client, server, &format!("services = {services}")).replace("hmi", &format!("r{index}"))
    });
    let folder = Folder::new();
    let policy = folder.write("mms.toml", format!("version = 1\n{}", String::from_iter(rules)));
    let mut denied = baywall(&["replay", "--json", "--policy", &policy]).arg(capture).json();
    denied["denied"].as_object_mut().unwrap().retain(|reason, _| reason.starts_with("mms."));
    denied["denied"].take()
}

#[test]
fn public_captures_are_judged_request_by_request() {
    let folder = captures!();
    // The counts are those of the requests that tshark shows for the services left out.
    let cases = [
        ("mms/write-loopback.pcap", "['write']", 0),
        ("mms/write-loopback.pcap", "['browse', 'read', 'report', 'control', 'file']", 1),
        ("mms/ndpi-short-session.pcap", "['read']", 1),
        ("goose/untagged-with-mms.pcap", "['browse', 'read']", 0),
        ("mms/iccp-reports.pcap", "['browse', 'read', 'report', 'write']", 0),
        ("mms/model-browse-full.pcap", "['browse', 'read']", 0),
        ("mms/model-browse-full.pcap", "['browse']", 242),
    ];
    for (name, services, count) in cases {
        let expected = if count == 0 { json!({}) } else { json!({"mms.service_denied": count}) };
        assert_eq!(denials(&folder.join(name), services), expected, "{name} with {services}");
    }
}

#[test]
fn a_capture_that_begins_in_mid_association_is_judged() {
    let source = captures!().join("mms/model-browse-full.pcap");
    let (frames, folder) = (capture::read(source, ""), Folder::new());
    let tail = folder.write_capture("tail.pcap", &frames[frames.len() / 2..], 1000);
    assert_eq!(denials(tail.as_ref(), "['browse', 'read']"), json!({}));
    assert_mentions!(denials(tail.as_ref(), "['browse']").to_string(), "mms.service_denied");
}
