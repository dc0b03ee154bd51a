//! What `check` says of a good policy.

use super::*;

#[test]
fn the_account_tells_every_rule() {
    let account = parse(EVERY_KEY).unwrap().account(|peer| format!("key of {}", peer.name));
    assert_eq!(account, include_str!("every_key.txt"));
    assert!(Policy::empty().account(|_| String::new()).ends_with("\nEverything else is denied.\n"));
}

#[test]
fn each_doubt_gives_one_warning() {
    let sealed = format!("{PEER}{GOOSE}protect = 'gmac'\n");
    let polled = format!("{DNP3}allow = [{{ functions = ['read', 'response'] }}]\n");
    let second_link = polled.replace("address = 2", "address = 3");
    let aggregator = "[[aggregator]]\nip = '198.18.0.1'\nbuffer = 1\ndrained_every = '1s'\n";
    let cases = [
        ("mode = 'monitor'".into(), "blocks nothing"),
        ("traffic.other = 'allow'".into(), "unknown traffic"),
        ("ports = { inside = 'a', outside = 'b', on_failure = 'open' }".into(), "unchecked"),
        (format!("traffic.arp = 'deny'\n{MMS}"), "static neighbour"),
        (format!("{PEER}{GOOSE}"), "\"east\" protects nothing"),
        (format!("{sealed}[[peer]]\nname = 'west'\nkey_file = 'east.key'"), "share a key file"),
        (format!("{GOOSE}protect = 'gcm'\n{PEER}previous_key_file = 'old'"), "old key"),
        (format!("{sealed}rollout = 'receive'"), "goose \"goose 1\" still accepts plain"),
        (
            format!("{PEER}{MMS}protect = 'gcm'\nrollout = 'send'"),
            "mms \"mms 1\" still accepts plain",
        ),
        (format!("{GOOSE}rollout = 'send'"), "has no `protect`"),
        (format!("{GOOSE}max_rate = 10"), "healthy publisher"),
        (format!("{GOOSE}source = '01:0c:cd:01:00:01'"), "swapped"),
        (format!("{sealed}{GOOSE}vlan = 5"), "may take for the protected \"goose 1\""),
        (format!("{sealed}gocb_ref = 'a'\nvlan = 5\n{GOOSE}gocb_ref = 'a'"), "may take for"),
        (format!("{IP}protocol = 'tcp'\nport = 102"), "use a [[mms]] rule"),
        (format!("{IP}protocol = 'udp'\nport = 20000"), "use a [[dnp3]] rule"),
        (
            format!("{MMS}server.port = 1102\n{IP}protocol = 'tcp'\nport = 1102"),
            "use a [[mms]] rule",
        ),
        (
            format!("{}{IP}protocol = 'tcp'\nport = 7", polled.replace("= 2 }", "= 2, port = 7 }")),
            "use a [[dnp3]] rule",
        ),
        (format!("{GOOSE}protect = 'gcm'\n{PEER}lan = false"), "has no peer on the LAN"),
        (polled.replace(", 'response'", ""), "no `response`"),
        (format!("{sealed}[[ethertype]]\nethertype = 0x88e5"), "between peers"),
        (DNP3.into(), "no [[dnp3.allow]]"),
        (format!("{polled}broadcast = 'allow'"), "not authenticated"),
        (aggregator.into(), "master of no"),
        (format!("{aggregator}{polled}{second_link}"), "cannot hold"),
    ];
    for (body, expected) in cases {
        let warnings = warnings(&body);
        assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{body}\n{warnings:?}");
    }
    let sound = [
        String::new(),
        format!("{sealed}gocb_ref = 'a'\n{GOOSE}gocb_ref = 'b'"),
        format!("{PEER}{polled}protect = 'gcm'\n{aggregator}"),
    ];
    for body in sound {
        assert_eq!(warnings(&body), [""; 0]);
    }
    assert!(policy(&sealed).warnings()[0].contains("default name"));
}

#[test]
fn monitor_mode_fails_open_whatever_on_failure_says() {
    let ports = "ports = { inside = 'a', outside = 'b', on_failure = 'closed' }";
    let account = |mode| policy(&format!("mode = '{mode}'\n{ports}")).account(|_| String::new());
    assert!(account("enforce").contains("needs userspace stops"));
    assert!(!account("monitor").contains("stops"));
}

fn warnings(body: &str) -> Vec<String> {
    policy(&format!("name = 'bay'\n{body}")).warnings()
}
