//! Each fault is refused at its own line, with its cause and its fix.

use baywall_common::{MAX_ETHERTYPES, MAX_FLOWS, MAX_PEERS, MAX_SIBLINGS, MAX_STREAMS};

use super::*;

#[test]
fn an_error_shows_the_file_the_lines_and_the_fix() {
    let error = parse("version = 1\r\n[ports]\r\ninside = 'a'\r\noutside = 'a'\r\n").unwrap_err();
    let expected = "/site/bay.toml:4: `inside` and `outside` are the same interface
    3 | inside = 'a'
    4 | outside = 'a'
  fix: name two ports: one towards the devices, one towards the network";
    assert_eq!(error.to_string(), expected);
}

#[test]
fn a_bad_line_is_named_with_its_fix() {
    let long_name = format!("{}x", "é".repeat(32));
    let long_reference = "r".repeat(130);
    let cases = [
        ("version = 1", "version = 2\nnew_key = 1", "install a newer baywall"),
        ("version = 1", "version = '1'", "write `version = 1`"),
        ("version = 1", "```toml\nversion = 1", "remove the ``` lines"),
        ("version", "verison", "did you mean `version`?"),
        ("[[goose]]", "[[GOOSE]]", "did you mean `goose`?"),
        ("[[goose]]", "[goose]", "double brackets"),
        ("[link]", "[[link]]", "give it once"),
        ("destination", "dest", "did you mean `destination`?"),
        ("gocb_ref", "gocbRef", "did you mean `gocb_ref`?"),
        ("sv_id", "gocb_ref", "use one of name, destination"),
        ("poll = \"busy\"", "mode = 'monitor'", "move it above"),
        ("\"monitor\"", "'monitoring'", "did you mean \"monitor\"?"),
        ("\"gmac\"", "true", "use \"none\", \"gmac\" or \"gcm\""),
        ("\"select\"", "'selcet'", "did you mean \"select\"?"),
        ("\"select\"", "256", "from 0 to 255"),
        ("0x800b", "3001", "`appid = 0x3001` if it is hexadecimal"),
        ("0x800b", "'3001'", "`appid = 0x0bb9` if it is decimal"),
        ("0x800b", "10", "could be hexadecimal or decimal"),
        ("0x800b", "0003", "with 0x in front"),
        ("0x800b", "0x10000", "from 0 to 65535"),
        ("0x800b", "-1", "from 0x0000 to 0xffff"),
        ("0x88cc", "8892", "`ethertype = 0x8892`"),
        ("0x88cc", "0x05dc", "write \"llc\""),
        ("01:0c:cd:01:00:0b", "01:0c:cd:01:00", "six pairs"),
        ("01:0c:cd:01:00:0b", "010:c:cd:01:00:0b", "six pairs"),
        ("vlan = 12", "vlan = 4095", "from 0 to 4094"),
        ("vlan = 12", "vlan = '010'", "SCL gives it in hexadecimal"),
        ("max_rate = 500", "max_rate = 0", "from 1 to"),
        ("Süd-1", "", "1 to 64 bytes"),
        ("Süd-1", &long_name, "65 bytes long"),
        ("Süd-1", "a/b", "without slashes"),
        ("Süd-1", "..", "file name"),
        ("Süd-1", "a\\nb", "control character"),
        ("MU01", &long_reference, "1 to 129 bytes"),
        ("in0", "eth0:1", "`ip link`"),
        ("5min", "99ms", "from 100ms"),
        ("\"4s\"", "'2.9s'", "from 3s"),
        ("\"4s\"", "4", "a number and a unit"),
        ("\"4s\"", "'99999999999999999999d'", "to 365d"),
        ("name = \"west\"", "name = 'Süd-1'", "own name"),
        ("name = \"west\"", "name = 'east'", "declared twice"),
        ("peer = \"west\"", "peer = 'West'", "did you mean \"west\"?"),
        ("198.18.0.9", "198.18.0.0/24", "no prefix length"),
        ("198.18.0.9", "198.018.000.009", "no leading zeros"),
        ("198.18.0.9", "0.0.0.0", "name the device"),
        ("{ ip = \"2001:db8::5\" }", "'2001:db8::5'", "`client = { ip = ... }`"),
        ("address = 4", "address = 65535", "from 0 to 65519"),
        ("protocol = \"udp\"", "protocol = 'icmpv6'", "IP version"),
        ("[41]", "[]", "empty list"),
        ("2-4", "4-2", "rising ranges"),
        ("max = 80", "max = -2", "in that order"),
        ("max = 80", "max = nan", "finite"),
        ("ttyUSB1", "ttyUSB0", "used twice"),
        ("19200 7E2", "19200", "9600 8N1"),
        ("\"gmac\"", "gmac", "double quotes"),
        ("\"gmac\"", "“gmac”", "curly quotes"),
        ("vlan = 12", "vlan\u{a0}= 12", "non-breaking"),
        ("old/west.key", "C:\\keys\\west.key", "forward slashes"),
        ("max_rate = 500", "vlan = 13", "each key once"),
    ];
    let faults = cases.iter().filter_map(|(old, new, expected)| {
        let line = EVERY_KEY.split(old).next().unwrap().split('\n').count();
        misjudged(&edited(old, new), line, expected)
    });
    assert_eq!(faults.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn rules_that_clash_or_lack_something_are_refused() {
    let other_station = DNP3.replace("address = 2", "address = 3");
    let second_peer = PEER.replace("east", "west");
    let lldp = "[[ethertype]]\nethertype = 0x88cc\n";
    let aggregator = "[[aggregator]]\nip = '198.18.0.1'\nbuffer = 1\ndrained_every = '1s'\n";
    let serial = "[[serial]]\nplain = 'a'\nsecured = 'b'\nprotocol = 'dnp3'\n";
    let cases = [
        ("[[sv]]\nappid = 1".into(), 2, "`destination` is missing"),
        (format!("{GOOSE}protect = 'gcm'"), 5, "add a [[peer]]"),
        (format!("{GOOSE}peer = 'east'"), 5, "no [[peer]] is named \"east\""),
        (format!("{GOOSE}{GOOSE}from = 'inside'"), 5, "matches the same frames"),
        (format!("{GOOSE}{GOOSE}name = 'goose 1'\nvlan = 1"), 8, "are named \"goose 1\""),
        (MMS.replace("198.18.0.2", "2001:db8::2"), 2, "different IP versions"),
        (format!("{MMS}{MMS}from = 'inside'"), 5, "different `from`"),
        (format!("{MMS}{MMS}protect = 'gcm'\n{PEER}"), 5, "protected differently"),
        (format!("{MMS}{MMS}services = 'read'"), 5, "different `services`"),
        (format!("{MMS}server.port = 20000\n{DNP3}"), 6, "is in [[mms]]"),
        (
            format!("{DNP3}{IP}client.ip = '198.18.0.1'\nprotocol = 6\nport = 20000"),
            5,
            "is in [[dnp3]]",
        ),
        (format!("{DNP3}{DNP3}"), 5, "same link"),
        (format!("{DNP3}{other_station}protect = 'gcm'\n{PEER}"), 5, "protected differently"),
        (format!("{DNP3}broadcast = 'sab'"), 2, "needs a peer"),
        (format!("{DNP3}authenticate = 'challenge'\n{PEER}{second_peer}"), 2, "`peer` is missing"),
        (format!("{IP}protocol = 'tcp'"), 2, "`port` is missing"),
        (format!("{IP}protocol = 'icmp'\nport = 1"), 5, "only TCP and UDP"),
        (format!("{IP}protocol = 'tcp'\nserver.port = 1\nport = 2"), 6, "given twice"),
        (format!("{lldp}{lldp}"), 4, "matches the same frames"),
        (format!("{aggregator}{aggregator}"), 7, "declared twice"),
        (format!("{serial}line = '9600 7E1'\n{PEER}"), 6, "use 8 data bits"),
    ];
    let faults = cases.iter().filter_map(|(body, line, expected)| {
        misjudged(&format!("version = 1\n{body}"), *line, expected)
    });
    assert_eq!(faults.collect::<Vec<_>>(), [""; 0]);
    assert_eq!(misjudged("", 1, "`version = 1`"), None);
    assert_eq!(misjudged("[metrics]\nversion = 1", 2, "move it above"), None);
}

#[test]
fn an_ethertype_with_rules_of_its_own_is_refused() {
    for number in [0x0800, 0x86dd, 0x0806, 0x88b8, 0x88ba, 0x88f7, 0x8100, 0x88a8, 0x9100, 0x892f] {
        let text = format!("version = 1\n[[ethertype]]\nethertype = {number:#x}");
        assert_eq!(misjudged(&text, 3, "cannot allow"), None);
    }
}

#[test]
fn each_limit_can_be_reached_and_not_passed() {
    type Rule = fn(u32) -> String;
    let cases: [(u32, Rule); 5] = [
        (MAX_PEERS, |n| PEER.replace("east", &format!("p{n}"))),
        (MAX_SIBLINGS, |n| format!("{GOOSE}vlan = {n}\n")),
        (MAX_ETHERTYPES, |n| format!("[[ethertype]]\nethertype = {:#x}\n", 0x7000 + n)),
        (MAX_STREAMS, |n| {
            let section = ["goose", "sv"][n as usize % 2];
            format!("[[{section}]]\ndestination = '010ccd010001'\nappid = {n:#x}\n")
        }),
        (MAX_FLOWS, |n| match n % 3 {
            0 => format!("{MMS}server.port = {}\n", n + 1),
            1 => DNP3.replace("address = 2", &format!("address = {n}")),
            _ => format!("{IP}protocol = 'udp'\nport = {n}\n"),
        }),
    ];
    for (most, rule) in cases {
        let full: String = (0..most).map(rule).collect();
        policy(&full);
        let error = parse(format!("version = 1\n{full}{}", rule(most))).map(drop).unwrap_err();
        assert!(error.to_string().contains(&format!("more than {most} ")), "{error}");
    }
}

#[test]
fn a_message_holds_no_key_no_escape_code_and_no_endless_line() {
    let key = "5f".repeat(32);
    for text in [format!("{key}\n"), format!("version = 1\nmode = '{key}'"), format!("{key} = 1")] {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains("(withheld)") && !message.contains("5f5f"), "{message}");
    }
    for text in ["version = 1\nmode = \"\\u001b[2J\"", "version = 1 \x1b[2J"] {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains("[2J") && !message.contains('\x1b'), "{message}");
    }
    assert!(parse(edited("monitor", &"ü".repeat(100_000))).unwrap_err().to_string().len() < 1_000);
}

/// What is amiss, unless `text` is refused at `line` with a message that holds `expected`.
fn misjudged(text: &str, line: usize, expected: &str) -> Option<String> {
    let message = parse(text).map_or_else(|error| error.to_string(), |_| "accepted".into());
    let right =
        message.starts_with(&format!("/site/bay.toml:{line}: ")) && message.contains(expected);
    (!right).then(|| format!("wanted line {line} and {expected}; got {message}"))
}

#[test]
fn a_plain_rule_for_any_reference_cannot_stand_beside_a_protected_one() {
    let protected = format!("{GOOSE}protect = 'gmac'\ngocb_ref = 'a'\n");
    for rules in [format!("{protected}{GOOSE}"), format!("{GOOSE}{protected}")] {
        let error = parse(format!("version = 1\n{PEER}{rules}")).unwrap_err();
        assert!(error.to_string().contains("its own `gocb_ref`"), "{error}");
    }
    for harmless in ["gocb_ref = 'b'", "from = 'inside'"] {
        assert_eq!(policy(&format!("{PEER}{protected}{GOOSE}{harmless}")).streams.len(), 2);
    }
}
