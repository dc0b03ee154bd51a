//! What good policies are read as.

use std::net::IpAddr;

use baywall_common::{MILLISECOND, Port, SECOND};

use super::*;
use crate::wire::mac::Mac;

#[test]
fn every_key_reaches_its_field() {
    let ip = |text: &str| text.parse::<IpAddr>().unwrap();
    let expected = Policy {
        name: "Süd-1".into(),
        mode: Mode::Monitor,
        budget: 2_500_000,
        ports: Some(Ports {
            inside: "in0".into(),
            outside: "out0".into(),
            poll: Poll::Busy,
            on_failure: OnFailure::Open,
            xdp: XdpMode::Generic,
        }),
        traffic: Traffic { arp: false, ptp: false, other: true, source_rate: 900 },
        link: LinkSettings {
            cipher: Cipher::Aes256,
            rekey_every: 300 * SECOND,
            max_delay: 4 * SECOND,
            vlan: Some(7),
        },
        peers: vec![
            Peer {
                name: "east".into(),
                key_file: "/keys/east.key".into(),
                previous_key_file: None,
            },
            Peer {
                name: "west".into(),
                key_file: "/site/west.key".into(),
                previous_key_file: Some("/site/old/west.key".into()),
            },
        ],
        streams: vec![
            Stream {
                kind: StreamKind::Goose,
                name: "déclenchement".into(),
                destination: Mac([1, 0x0c, 0xcd, 1, 0, 0x0b]),
                appid: 0x800b,
                source: Some(Mac([2, 0, 0, 0, 0, 0x0c])),
                vlan: Some(12),
                from: Some(Port::Outside),
                sealing: Sealing { protect: Protect::Gmac, rollout: Rollout::Send, peer: Some(1) },
                max_rate: 500,
                reference: Some("P1/LLN0$GO$Trip".into()),
                conf_rev: Some(2),
                checks: Default::default(),
            },
            Stream {
                kind: StreamKind::Sv,
                name: "currents".into(),
                destination: Mac([1, 0x0c, 0xcd, 4, 0, 0x0a]),
                appid: 0x400a,
                source: None,
                vlan: None,
                from: None,
                sealing: Sealing { protect: Protect::None, rollout: Rollout::Done, peer: None },
                max_rate: 100_000,
                reference: Some("MU01".into()),
                conf_rev: Some(3),
                checks: Default::default(),
            },
        ],
        mms: vec![Mms {
            name: "hmi".into(),
            client: ip("2001:db8::5"),
            server: ip("2001:db8::6"),
            port: 3782,
            from: Some(Port::Inside),
            sealing: Sealing { protect: Protect::Gcm, rollout: Rollout::Receive, peer: Some(0) },
            services: Some(vec![Service::Read, Service::Report]),
        }],
        dnp3: vec![Dnp3 {
            name: "meter".into(),
            master: Station { ip: ip("198.18.0.1"), address: 3 },
            outstation: Station { ip: ip("198.18.0.2"), address: 4 },
            port: 20001,
            transport: Transport::Udp,
            from: Some(Port::Outside),
            housekeeping: true,
            on_deny: OnDeny::Drop,
            peer: Some(1),
            protect: Protect::Gcm,
            authenticate: Authenticate::Aggressive,
            broadcast: Broadcast::Signed,
            auth: AuthSettings::default(),
            session: SessionSettings::default(),
            allow: vec![
                Allow {
                    functions: Some(vec![3, 4]),
                    groups: Some(vec![41]),
                    variations: Some(vec![1, 2]),
                    indexes: Some(vec![0..=5, 9..=9]),
                    values: Some(-1.5..=80.0),
                },
                Allow::default(),
            ],
        }],
        ip: vec![IpFlow {
            name: "ntp".into(),
            client: Some(ip("198.18.0.2")),
            server: ip("198.18.0.9"),
            protocol: 17,
            port: 123,
            from: Some(Port::Inside),
        }],
        ethertypes: vec![EtherType {
            name: "lldp".into(),
            ethertype: 0x88cc,
            destination: Some(Mac([1, 0x80, 0xc2, 0, 0, 0x0e])),
            from: Some(Port::Inside),
        }],
        aggregators: vec![Aggregator {
            ip: ip("198.18.0.1"),
            buffer: 40,
            drained_every: 2 * SECOND,
            sharing: Sharing::default(),
        }],
        serial: vec![Serial {
            name: "gate".into(),
            plain: "/dev/ttyUSB0".into(),
            secured: "/dev/ttyUSB1".into(),
            line: Line { baud: 19_200, data_bits: 7, parity: Parity::Even, stop_bits: 2 },
            protocol: SerialProtocol::ModbusAscii,
            peer: 1,
            encrypt: true,
        }],
    };
    assert_eq!(parse(EVERY_KEY), Ok(expected));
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
