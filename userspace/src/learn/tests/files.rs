//! SCL files, alone and with captures.

use baywall_common::Port::{self, Inside, Outside};

use super::*;
use crate::policy::Stream;
use crate::scl::EXAMPLE;
use crate::streams::testing::{goose_frame, trip};
use crate::wire::goose::{Header, Pdu};

fn lesson(text: &str) -> Lesson {
    from_files(&[text], &[], &[]).unwrap()
}

fn rule<'a>(lesson: &'a Lesson, block: &str) -> Option<&'a Stream> {
    lesson.policy.streams.iter().find(|rule| rule.name.ends_with(block))
}

fn sides(lesson: &Lesson) -> Vec<(&str, Option<Port>)> {
    lesson.policy.streams.iter().map(|rule| (rule.name.as_str(), rule.from)).collect()
}

/// The example's trip, as its publisher would send it.
fn sent(vlan: u8, conf_rev: u32, appid: u16) -> Vec<u8> {
    let gocb_ref = b"FeederProt/LLN0$GO$Trip";
    let frame = goose_frame(&Pdu { header: Header::new(appid), gocb_ref, conf_rev, ..trip(1, 0) });
    [&frame[..12], &[0x81, 0, 0x80, vlan], &frame[12..]].concat()
}

#[test]
fn each_address_gets_a_rule_with_its_numbers_read_as_hexadecimal() {
    let lesson = lesson(EXAMPLE);
    assert_warns(&lesson, &[]);
    let summary = |rule: &Stream| {
        let Stream { name, destination, appid, vlan, reference, conf_rev, max_rate, .. } = rule;
        format!("{name} {destination} {appid} {vlan:?} {reference:?} {conf_rev:?} {max_rate}")
    };
    let expected = [
        r#"Busbar/Prot/Alarms 01:0c:cd:01:00:04 4 None Some("BB1/LLN0$GO$Alarms") Some(4) 2000"#,
        r#"Busbar/Prot/Block 01:0c:cd:01:00:02 2 None Some("BB1/LLN0$GO$Block") Some(2) 2000"#,
        r#"Busbar/Prot/Reclose 01:0c:cd:01:00:03 3 None Some("BB1/LLN0$GO$Reclose") Some(3) 2000"#,
        r#"Feeder/Prot/Trip 01:0c:cd:01:00:01 12289 Some(16) Some("FeederProt/LLN0$GO$Trip") Some(10001) 2000"#,
        r#"Départ/MU/MSVCB01 01:0c:cd:04:00:01 16394 Some(1007) Some("MU01") Some(1) 384000"#,
    ];
    assert_eq!(lesson.policy.streams.iter().map(summary).collect::<Vec<_>>(), expected);
    assert!(lesson.denies(&[sent(16, 10001, 0x3001)]).is_empty());
}

#[test]
fn an_incomplete_entry_is_a_warning_that_names_it() {
    let cases = [
        (">3001<", "><", "has no APPID", false),
        (">3001<", ">10000<", "has the invalid APPID \"10000\"", false),
        ("01-0C-CD-01-00-01", "01-0C", "has the invalid MAC-Address", false),
        ("confRev=\"10001\"", "type='GSSE'", "is GSSE", false),
        (">010<", ">FFF<", "has the invalid VLAN-ID", true),
        ("10001", "", "has no confRev", true),
        ("<GSEControl name=\"Trip\"", "<Other", "has an address but no control block", true),
    ];
    for (old, new, problem, has_rule) in cases {
        let lesson = lesson(&EXAMPLE.replace(old, new));
        assert_warns(&lesson, &[&format!("1.scd line 8: Feeder/Prot/Trip {problem}")]);
        assert_eq!(rule(&lesson, "Trip").is_some(), has_rule, "{problem}");
        assert_eq!(lesson.policy.streams.len(), 4 + usize::from(has_rule));
    }
    let spare =
        EXAMPLE.replace("</LN0>\n      <LN ", "<GSEControl name='New' datSet='Trips'/></LN0><LN ");
    assert_warns(&lesson(&spare), &["Feeder/Prot/New has no address"]);
}

#[test]
fn a_template_has_no_reference_yet_and_is_still_supervised() {
    let lesson = lesson(&EXAMPLE.replace("Feeder", "TEMPLATE"));
    assert_warns(&lesson, &["is in a template"]);
    assert!(
        rule(&lesson, "Trip").is_some_and(|rule| rule.reference.is_none() && rule.is_supervised())
    );
}

#[test]
fn files_that_agree_merge_and_files_that_differ_allow_both() {
    let both = |old, new| from_files(&[EXAMPLE, &EXAMPLE.replace(old, new)], &[], &[]).unwrap();
    let same = both("01-0C-CD", "01:0c:cd");
    assert_warns(&same, &[]);
    assert_eq!(same.policy, lesson(EXAMPLE).policy);

    let revised = both("10001", "10002");
    assert_warns(&revised, &["Trip has confRev 10001 in 1.scd line 8 and 10002 in 2.scd line 8"]);
    assert!(revised.denies(&[sent(16, 10001, 0x3001), sent(16, 10002, 0x3001)]).is_empty());
    let moved = both(">3001<", ">3002<");
    assert_warns(&moved, &["2.scd line 8: Feeder/Prot/Trip differs from its entry in 1.scd"]);
    assert!(moved.denies(&[sent(16, 10001, 0x3001), sent(16, 10001, 0x3002)]).is_empty());
}

#[test]
fn an_address_finds_its_block_in_another_file() {
    let (addresses, ieds) = EXAMPLE.split_once("</Communication>").unwrap();
    let files = [format!("{addresses}</Communication></SCL>"), format!("<SCL>{ieds}")];
    let merged = from_files(&[&files[0], &files[1]], &[], &[]).unwrap();
    assert_eq!(merged.policy, lesson(EXAMPLE).policy);
}

#[test]
fn a_capture_adds_the_source_and_widens_what_it_contradicts() {
    let merged = |frame: Vec<u8>, warnings: &[&str]| {
        let frames = [frame];
        let lesson = from_files(&[EXAMPLE], &frames, &[]).unwrap();
        assert!(
            lesson.denies(&frames).is_empty()
                && lesson.denies(&[sent(16, 10001, 0x3001)]).is_empty()
        );
        assert_warns(&lesson, warnings);
        (lesson.policy.streams.len(), rule(&lesson, "Feeder/Prot/Trip").unwrap().source.is_some())
    };
    assert_eq!(merged(sent(16, 10001, 0x3001), &[]), (5, true));
    assert_eq!(merged(sent(0, 10001, 0x3001), &["VLAN 16 in 1.scd line 8 and 0 in"]), (5, true));
    assert_eq!(merged(sent(16, 7, 0x3001), &["confRev 10001 in 1.scd line 8 and 7 in"]), (5, true));
    assert_eq!(merged(sent(16, 10001, 9), &["not as 1.scd line 8 says"]), (6, false));
    assert_eq!(merged(goose_frame(&trip(1, 0)), &["is in no SCL file"]), (6, false));
}

#[test]
fn a_capture_of_another_revision_does_not_fix_the_data_set() {
    let lesson = from_files(&[EXAMPLE], &[sent(16, 7, 0x3001)], &[]).unwrap();
    let mut revised = sent(16, 10001, 0x3001);
    let at = revised.windows(6).position(|name| name == b"$Trips").unwrap();
    revised[at..at + 6].copy_from_slice(b"$Newer");
    assert_eq!(lesson.denies(&[revised.clone()]), [].into());
    let agreed = from_files(&[EXAMPLE], &[sent(16, 10001, 0x3001)], &[]).unwrap();
    assert_eq!(agreed.denies(&[revised]), [("goose.wrong_data_set", 1)].into());
}

#[test]
fn a_block_that_was_quiet_keeps_the_rule_that_it_shares_with_one_that_was_seen() {
    let alike = EXAMPLE.replace("Busbar", "TEMPLATE").replace(" ldName=\"BB1\"", "");
    let alike = alike.replace("01-00-02", "01-00-01").replace("01-00-03", "01-00-01");
    let alike = alike.replace(">0002<", ">0001<").replace(">0003<", ">0001<");
    let frame = |gocb_ref, conf_rev| goose_frame(&Pdu { gocb_ref, conf_rev, ..trip(1, 0) });
    let frames = [frame(b"BB/LLN0$GO$Block", 2), frame(b"BB/LLN0$GO$Reclose", 3)];
    assert_eq!(from_files(&[&alike], &frames[..1], &[]).unwrap().denies(&frames), [].into());
}

#[test]
fn a_bay_keeps_what_it_publishes_and_subscribes_to() {
    let bay = |inside| from_files(&[EXAMPLE], &[], inside).unwrap();
    let feeder = bay(&["Feeder"]);
    assert_warns(&feeder, &[]);
    let expected = [
        ("Busbar/Prot/Block", Some(Outside)),
        ("Busbar/Prot/Reclose", Some(Outside)),
        ("Feeder/Prot/Trip", Some(Inside)),
        ("Départ/MU/MSVCB01", Some(Outside)),
    ];
    assert_eq!(sides(&feeder), expected);
    assert_eq!(sides(&bay(&["Départ"])), [("Départ/MU/MSVCB01", Some(Inside))]);
    assert_eq!(sides(&bay(&["Feeder", "Départ"]))[3], ("Départ/MU/MSVCB01", Some(Inside)));

    let captured = [sent(16, 10001, 0x3001), goose_frame(&trip(1, 0))];
    let unit = from_files(&[EXAMPLE], &captured, &["Départ"]).unwrap();
    assert_eq!(unit.policy.streams.len(), 1);
    assert_warns(&unit, &["show no subscription", "is in no SCL file; --inside leaves it out"]);
}

#[test]
fn a_subscription_that_leads_nowhere_is_a_warning() {
    let bay = |old, new| from_files(&[&EXAMPLE.replace(old, new)], &[], &["Feeder"]).unwrap();
    let lost = bay("srcCBName=\"Block\"", "srcCBName='Old'");
    assert_warns(&lost, &["Busbar/Prot/Old, which nothing publishes; no rule allows it"]);
    let by_signal =
        bay("srcCBName=\"Block\"", "srcCBName='Old' ldInst='Prot' lnClass='GGIO' lnInst='1'");
    assert_warns(&by_signal, &["it is taken to mean Busbar/Prot/Alarms"]);
    assert!(rule(&by_signal, "Alarms").is_some());
    let other_node = bay("lnInst=\"1\" doName=\"Amp\" daName", "lnInst='11' doName='Amp' daName");
    assert!(rule(&other_node, "MSVCB01").is_none());
}

#[test]
fn an_unknown_ied_is_an_error_that_suggests_the_nearest() {
    let error = |files| from_files(files, &[], &["feeder"]).err().unwrap().to_string();
    assert!(error(&[EXAMPLE]).contains("the nearest are \"Feeder\""));
    assert!(error(&[]).contains("needs an SCL file"));
}

#[test]
fn routable_goose_becomes_an_ip_rule() {
    let routed = "<P type=\"IP\">239.1.1.2</P>";
    let lesson = lesson(&EXAMPLE.replace("<P type=\"MAC-Address\">01-0C-CD-01-00-02</P>", routed));
    assert_warns(&lesson, &[]);
    let [flow] = &lesson.policy.ip[..] else { panic!("{}", lesson.text) };
    let ends = format!("{:?} {} {} {}", flow.client, flow.server, flow.protocol, flow.port);
    assert_eq!(ends, "Some(198.18.0.12) 239.1.1.2 17 102");
}
