//! Event floods. The master or aggregator is outside; the relays and the control centre are inside.

mod aggregator;
mod model;
mod pacing;
mod raw;

use std::ops::Range;

use baywall_tests::dnp3::{Link, Outstation};
use baywall_tests::{Appliance, Interface};
use serde_json::Value;

const AGGREGATOR: &str = "198.18.0.1";
const RELAYS: [&str; 2] = ["198.18.0.10", "198.18.0.11"];
const CENTRE: &str = "198.18.0.20";

fn add_addresses(inside: &Interface, outside: &Interface) {
    outside.add_address(&format!("{AGGREGATOR}/24"));
    for ip in [RELAYS[0], RELAYS[1], CENTRE] {
        inside.add_address(&format!("{ip}/24"));
    }
}

/// An aggregator, and links on which everything is allowed.
fn rules(buffer: u32, drained_every: &str, links: &[(&str, &Link)]) -> String {
    let links = links.iter().map(|(name, link)| link.table(name) + "[[dnp3.allow]]\n");
    format!(
        "{}[[aggregator]]\nip = '{AGGREGATOR}'\nbuffer = {buffer}\n\
         drained_every = '{drained_every}'\n",
        links.collect::<String>()
    )
}

/// Counter events whose values tell them apart.
fn raise(relay: &mut Outstation, values: Range<u32>) {
    relay.raise("counter", &counts(0, values));
}

fn counts(index: u16, values: Range<u32>) -> Vec<(u16, f64)> {
    values.map(|value| (index, value.into())).collect()
}

fn source(appliance: &Appliance, place: usize) -> Value {
    appliance.status()["event_sources"][place].take()
}
