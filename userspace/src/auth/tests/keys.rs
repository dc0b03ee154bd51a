//! Key updates, and the policies that they refuse or depend on.

use std::path::Path;

use baywall_common::SECOND;

use super::*;
use crate::auth::testing::{bay_setup, control, master_setup, setup};
use crate::keys::testing::peer_keys;
use crate::policy::Policy;

/// The text line of each end.
fn lines(site: &Site) -> [String; 2] {
    [&site.master, &site.bays[0]].map(|it| it.authority.status(site.now)[0].to_string())
}

#[track_caller]
fn expect_failure(site: &Site, reason: Option<&str>) {
    for appliance in [&site.master, &site.bays[0]] {
        let status = appliance.authority.status(site.now).remove(0);
        assert_eq!((status.failure.as_deref(), status.ready), (reason, reason.is_none()));
    }
}

#[test]
fn a_link_is_ready_before_the_master_speaks() {
    let mut site = Site::new(1, CHALLENGE);
    expect_failure(&site, None);
    assert_eq!(lines(&site)[0], "dnp3 1: waiting for the master to speak");
    site.send(0, control(10, 0, 1));
    let line =
        |verb| format!("dnp3 1: keys agreed; {verb}: requests 1, broadcasts 0; key changes 1");
    assert_eq!(lines(&site), ["signed", "verified"].map(line));
}

#[test]
fn a_wrong_key_or_a_different_rule_is_named_at_both_ends_until_it_is_mended() {
    let mut wrong_key = bay_setup(0, SAB);
    wrong_key.keys[0] = peer_keys(99);
    for (bay, reason) in [
        (wrong_key, "auth.wrong_key"),
        (setup("other", &[(0, "master".into(), SAB)]), "auth.wrong_key"),
        (bay_setup(0, "broadcast = 'signed'"), "auth.mismatch"),
        (bay_setup(0, &format!("{SAB}\nmac = 'aes-gmac'")), "auth.mismatch"),
        (bay_setup(0, &format!("{SAB}\n{CHALLENGE}")), "auth.mismatch"),
    ] {
        let mut site = Site::of(master_setup(0..1, SAB), vec![bay]).connected();
        site.wait(60 * SECOND);
        expect_failure(&site, Some(reason));
        assert_eq!(site.master.record.tally.alerts["auth.key_change_failed"], 1);
        assert!(site.sent(32).len() <= 22, "retries slow down");
        site.bays[0].authority.reconfigure(&bay_setup(0, SAB));
        site.broadcast(&control(0xffff, 0, 1));
        site.wait(SECOND);
        expect_failure(&site, None);
        site.expect_run(&[control(0xffff, 0, 1)]);
    }
}

#[test]
fn a_different_user_is_named_at_the_master() {
    let bay = bay_setup(0, &format!("{SAB}\nuser = 2"));
    let site = Site::of(master_setup(0..1, SAB), vec![bay]).connected();
    assert!(lines(&site)[0].contains("failed (auth.unknown_user)"), "{:?}", lines(&site));
}

#[test]
fn the_update_key_is_bound_to_the_outstations_address_unless_an_association_is_named() {
    for (rule, expected) in [("", Some("auth.wrong_key")), ("association = 7", None)] {
        let rule = format!("{SAB}\n{rule}");
        let mut bay = bay_setup(0, &rule);
        let mut translated = bay.policy.clone();
        translated.dnp3[0].outstation.ip = [198, 18, 0, 1].into();
        bay = crate::stage::Setup::new(translated, bay.keys, bay.entropy);
        let mut site = Site::of(master_setup(0..1, &rule), vec![bay]);
        site.connect(0);
        for _ in 0..2 {
            // The test plays the address translator.
            site.inject(1, End::Server, site.sent(32).pop().unwrap());
        }
        expect_failure(&site, expected);
    }
}

#[test]
fn a_shared_key_is_replaced_one_appliance_at_a_time() {
    for is_master_first in [true, false] {
        let mut site = Site::new(1, CHALLENGE).connected();
        let steps = [is_master_first, !is_master_first].repeat(2).into_iter().enumerate();
        for (step, is_master) in steps {
            let appliance = if is_master { &mut site.master } else { &mut site.bays[0] };
            appliance.setup.keys[0] = peer_keys(99);
            appliance.setup.keys[0].previous = (step < 2).then(|| peer_keys(0).current);
            appliance.authority.reconfigure(&appliance.setup);
            site.send(0, control(10, 0, 1));
            site.connect(0);
            site.send(0, control(10, 1, 1));
            site.expect_run(&[control(10, 0, 1), control(10, 1, 1)]);
            expect_failure(&site, None);
        }
    }
}

#[test]
fn no_change_to_a_key_change_is_taken_and_none_is_taken_twice() {
    let mut site = Site::new(1, SAB);
    site.passes = |packet| packet.fragment.bytes().len() < 100;
    site.connect(0);
    let change = site.sent(32).pop().unwrap();
    let key_changes = |site: &Site| site.bays[0].authority.status(site.now)[0].key_changes;
    (0..change.bytes().len()).for_each(|at| site.inject(0, End::Server, flipped(&change, at)));
    assert_eq!(key_changes(&site), 0);
    (0..2).for_each(|_| site.inject(0, End::Server, change.clone()));
    assert_eq!(key_changes(&site), 1);
    site.restart(0);
    site.passes = |_| false;
    site.sent(32).into_iter().for_each(|message| site.inject(0, End::Server, message));
    assert_eq!(key_changes(&site), 0);
}

#[test]
fn a_forged_confirmation_is_not_believed_and_a_lost_one_is_asked_for_again() {
    let mut site = Site::new(1, SAB);
    site.passes = |packet| packet.to == End::Server || packet.fragment.bytes().len() < 50;
    site.connect(0);
    let confirmation = site.wire.pop().unwrap().fragment;
    site.inject(0, End::Client, flipped(&confirmation, confirmation.bytes().len() - 1));
    assert!(!site.master.authority.status(site.now)[0].keyed);
    site.passes = |_| true;
    site.wait(SECOND);
    assert!(lines(&site).iter().all(|line| line.contains("agreed") && line.ends_with("changes 1")));
}

#[test]
fn session_keys_change_on_time_and_expire_if_they_cannot() {
    let mut site = Site::new(1, &format!("{AGGRESSIVE}\nkey_change_every = '1min'")).connected();
    for number in 0..20 {
        site.send(0, control(10, number, 1));
        site.wait(15 * SECOND);
        site.expect_run(&[control(10, number, 1)]);
    }
    assert!(lines(&site).iter().all(|line| line.ends_with("key changes 6")));
    site.send(0, control(10, 0, 1));
    let withheld = site.intercept(0, control(10, 1, 1));
    site.passes = |_| false;
    site.wait(130 * SECOND);
    site.inject(0, End::Server, withheld);
    site.bays[0].expect_denied(&[("auth.no_key", 1)]);
}

#[test]
fn a_policy_with_unusable_settings_is_refused() {
    let link = |address: u16, keys: &str| {
        format!(
            "[[dnp3]]\nmaster = {{ ip = '198.18.1.1', address = 1 }}\n\
             outstation = {{ ip = '198.18.0.1', address = {address} }}\n{SAB}\n{keys}\n"
        )
    };
    let elsewhere = link(2, "association = 1").replace("18.0.1", "18.0.2");
    for (links, problem) in [
        (link(2, "user = 0"), "from 1 to 65535"),
        (link(2, "chain_length = 3"), "from 4 to 65536"),
        (link(2, "mac = 'hmac-sha256x'"), "hmac-sha-256"),
        (link(2, "key_change_every = '5ms'"), "key_change_every"),
        (link(2, "broadcast_ip = 'ff02::2'"), "different IP versions"),
        (link(2, "") + &link(3, "user = 2"), "hears the same broadcasts"),
        (link(2, "association = 1") + &elsewhere, "`association`"),
    ] {
        let text = format!("version = 1\n[[peer]]\nname = 'b'\nkey_file = 'k'\n{links}");
        let error = Policy::parse(text.as_bytes(), Path::new("p.toml")).unwrap_err().to_string();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn udp_neighbours_must_allow_the_same_broadcasts_if_either_is_protected() {
    let parse = |rules: [&str; 2], common: &str| {
        let link = |number: usize| {
            format!(
                "[[dnp3]]\nmaster = {{ ip = '198.18.1.1', address = 1 }}\ntransport = 'udp'\n\
                 outstation = {{ ip = '198.18.0.{number}', address = 2 }}\n{common}\n{}\n",
                rules[number]
            )
        };
        let peer = "[[peer]]\nname = 'b'\nkey_file = 'k'";
        let text = format!("version = 1\n{peer}\n{}{}", link(0), link(1));
        Policy::parse(text.as_bytes(), Path::new("p.toml")).map_err(|error| error.to_string())
    };
    let (plain, subnet) =
        ("broadcast = 'allow'", "broadcast = 'sab'\nbroadcast_ip = '198.18.0.255'");
    for rules in [[plain, CHALLENGE], ["protect = 'gcm'", plain], [subnet, SAB], [plain, SAB]] {
        assert!(parse(rules, "").unwrap_err().contains("each other's UDP broadcasts"));
        parse(rules, "from = 'inside'").unwrap();
    }
    parse([plain, ""], "").unwrap();
}
