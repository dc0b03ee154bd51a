//! Every reason for a denial or an alert.

use baywall_common::{Cause, Reasons};

use crate::{auth, dnp3, dnpsec, flood, keys, link, mms, serial, streams, transport};

pub fn all() -> Vec<Cause> {
    let areas = [
        of::<baywall_common::Reason>(),
        of::<link::Reason>(),
        of::<keys::Reason>(),
        of::<streams::Reason>(),
        of::<streams::Alert>(),
        of::<transport::Reason>(),
        of::<dnp3::Reason>(),
        of::<flood::Reason>(),
        of::<auth::Reason>(),
        of::<auth::Alert>(),
        of::<dnpsec::Reason>(),
        of::<mms::Reason>(),
        of::<serial::Reason>(),
        of::<serial::Oddity>(),
    ];
    areas.concat()
}

#[cfg(test)]
#[test]
fn the_manual_lists_every_reason() {
    const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reasons.md");
    const HEAD: &str = "| Reason | Meaning |\n|---|---|\n";
    let mut causes = all();
    causes.sort_by_key(|cause| cause.name);
    assert!(causes.is_sorted_by(|a, b| a.name < b.name), "two reasons share a name");
    let rows = causes.iter().map(|cause| format!("| `{}` | {} |\n", cause.name, cause.meaning));
    let page = std::fs::read_to_string(PAGE).unwrap();
    let current = format!("{}{HEAD}{}", page.split(HEAD).next().unwrap(), String::from_iter(rows));
    if std::env::var_os("BAYWALL_UPDATE_DOCS").is_some() {
        return std::fs::write(PAGE, current).unwrap();
    }
    assert!(page == current, "run this test with BAYWALL_UPDATE_DOCS=1");
}

fn of<R: Reasons>() -> Vec<Cause> {
    R::ALL.iter().map(|&reason| reason.into()).collect()
}
