//! What good policies are read as.

use baywall_common::{MILLISECOND, SECOND};

use super::*;

/// The account of this policy, which another test compares, shows the other keys.
#[test]
fn keys_that_the_account_leaves_out_reach_their_fields() {
    let policy = parse(EVERY_KEY).unwrap();
    let ports = policy.ports.unwrap();
    assert_eq!((ports.poll, ports.xdp), (Poll::Busy, XdpMode::Generic));
    let [east, west] = &policy.peers[..] else { panic!() };
    assert_eq!((&east.key_file, &east.previous_key_file), (&"/keys/east.key".into(), &None));
    assert_eq!(west.key_file, Path::new("/site/west.key"));
    assert_eq!(west.previous_key_file, Some("/site/old/west.key".into()));
}

#[test]
fn settings_have_the_documented_defaults() {
    let spelt_out = "name = 'baywall'\nmode = 'enforce'\nbudget = '4ms'\n\
        traffic = { arp = 'allow', ptp = 'allow', other = 'deny', source_rate = 20000 }\n\
        link = { cipher = 'aes-128', rekey_every = '1h', max_delay = '10s' }";
    for body in ["", "[traffic]\n[link]", spelt_out] {
        assert_eq!(policy(body), Policy::empty());
    }
}

#[test]
fn rules_have_the_documented_defaults() {
    let ports = "[ports]\ninside = 'a'\noutside = 'b'\n";
    let cases = [
        (ports, "poll = 'adaptive'\non_failure = 'closed'\nxdp = 'auto'"),
        (GOOSE, "name = 'goose 1'\nmax_rate = 2000\nprotect = 'none'"),
        (MMS, "name = 'mms 1'\nserver.port = 102\nservices = 'all'"),
        (DNP3, "transport = 'tcp'\nhousekeeping = false\non_deny = 'refuse'"),
        (DNP3, "protect = 'none'\nauthenticate = 'none'\nbroadcast = 'deny'"),
    ];
    for (table, defaults) in cases {
        assert_eq!(policy(table), policy(&format!("{table}{defaults}")));
    }
    assert_eq!(policy(DNP3).dnp3[0].port, 20_000);
    assert_eq!(policy(&format!("{PEER}{DNP3}protect = 'gcm'")).dnp3[0].peer, Some(0));
}

#[test]
fn other_spellings_give_the_same_policy() {
    let cases: &[(&str, &[&str])] = &[
        (
            "01:0c:cd:01:00:0b",
            &["01-0C-CD-01-00-0B", "010c.cd01.000b", "010CCD01000B", " 01 0c cd 01 00 0b "],
        ),
        ("0x800b", &["'0x800b'", "'0X800B'", "'800B'", "32779", "0x80_0B"]),
        ("\"gmac\"", &["'GMAC'", "' Gmac '"]),
        ("aes-256", &["AES256", "AES_256"]),
        ("[\"operate\", \"select\"]", &["[3, 4]", "['SELECT', 0x04, 'Select']", "['3', '4']"]),
        ("\"all\"", &["'ALL'", "['read', 'all']"]),
        ("[41]", &["41"]),
        ("[9, \"2-4\", \"0-2\", 5]", &["['0 - 5', '9']", "['0–5', '1-2', 9]"]),
        ("2.5ms", &["2500us", "2500 µs", "0.0025S"]),
        ("5min", &["5m", "300s"]),
        ("19200 7E2", &["19200,7,e,2", "19200 7-E-2"]),
        ("2001:db8::5", &["2001:0DB8:0:0:0:0:0:5"]),
        ("198.18.0.9", &["::ffff:198.18.0.9"]),
        (" }\nprotocol = \"udp\"\nport = 123", &[", port = 123 }\nprotocol = 17"]),
    ];
    let expected = parse(EVERY_KEY).unwrap();
    for (old, spellings) in cases {
        for new in *spellings {
            assert_eq!(parse(edited(old, new)).as_ref(), Ok(&expected), "{new}");
        }
    }
}

#[test]
fn values_at_the_edges_are_accepted() {
    for (written, appid) in
        [("0", 0), ("9", 9), ("'0009'", 9), ("10000", 10_000), ("0xffff", 0xffff)]
    {
        assert_eq!(parse(edited("0x800b", written)).unwrap().streams[0].appid, appid);
    }
    let link = policy("[link]\nrekey_every = '100ms'\nmax_delay = '3s'").link;
    assert_eq!((link.rekey_every, link.max_delay), (100 * MILLISECOND, 3 * SECOND));
    assert_eq!(policy(&format!("name = '{}'", "é".repeat(32))).name.len(), 64);
    assert_eq!(policy("[[ethertype]]\nethertype = 'LLC'").ethertypes[0].ethertype, 0);
    let indexes = "[[dnp3.allow]]\nindexes = ['1-4294967295', 4294967295]";
    assert_eq!(
        policy(&format!("{DNP3}{indexes}")).dnp3[0].allow[0].indexes,
        Some(vec![1..=u32::MAX])
    );
}

#[test]
fn rules_may_overlap_when_something_tells_them_apart() {
    let sv = GOOSE.replace("goose", "sv");
    let streams = format!(
        "{GOOSE}{GOOSE}vlan = 0\n{GOOSE}source = '020000000001'\n{GOOSE}gocb_ref = 'a'\n{sv}"
    );
    assert_eq!(policy(&streams).streams.len(), 5);
    let links =
        format!("{DNP3}{}{DNP3}transport = 'udp'", DNP3.replace("address = 2", "address = 3"));
    assert_eq!(policy(&links).dnp3.len(), 3);
}
