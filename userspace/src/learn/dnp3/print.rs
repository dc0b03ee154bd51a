//! Writes what a link was seen to do as few rules as say exactly that.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use super::{Key, Rule, Usage};
use crate::dnp3::Indexes;
use crate::dnp3::wording::{function_key, index_key};
use crate::policy::{DNP3_PORT, Transport};
use crate::wire::dnp3::{app, library};

pub(super) fn rule(key: &Key, usage: &Usage) -> Rule {
    let Key { client, server, master, outstation, .. } = *key;
    let (ip, port) = (server.ip(), server.port());
    let port_key = if port == DNP3_PORT { String::new() } else { format!(", port = {port}") };
    let mut body = format!(
        "master = {{ ip = \"{client}\", address = {master} }}\n\
         outstation = {{ ip = \"{ip}\", address = {outstation}{port_key} }}\n"
    );
    let switches = [
        (key.is_udp, "transport = \"udp\""),
        (usage.housekeeping, "housekeeping = true"),
        (usage.confirmed_link, "confirmed_link = true"),
        (usage.self_address, "self_address = true  # REVIEW"),
        (usage.broadcast, "broadcast = \"allow\"  # REVIEW: broadcasts are not authenticated"),
    ];
    body.extend(switches.iter().filter(|(is_on, _)| *is_on).map(|(_, line)| format!("{line}\n")));
    let is_implied = |ip: &IpAddr| *ip == Ipv4Addr::BROADCAST || ip.to_string() == "ff02::1";
    let (mut servers, named): (Vec<_>, Vec<_>) =
        usage.broadcast_ips.iter().copied().partition(is_implied);
    if let Some(&ip) = named.first() {
        body += &format!("broadcast_ip = \"{ip}\"\n");
        servers.push(ip);
    }
    servers.insert(0, ip);
    body.extend(tables(usage).iter().map(Table::text));
    let transport = if key.is_udp { Transport::Udp } else { Transport::Tcp };
    let name = format!("master{master}-outstation{outstation}");
    Rule { client, servers, port, transport, name, body }
}

/// One `[[dnp3.allow]]`. An empty field puts no limit.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Table {
    risk: Risk,
    functions: BTreeSet<u8>,
    groups: BTreeSet<u8>,
    variations: BTreeSet<u8>,
    indexes: Indexes,
    values: String,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Risk {
    #[default]
    Read,
    Report,
    Change,
    Control,
    Unparsed,
}

fn tables(usage: &Usage) -> Vec<Table> {
    let of = |function: u8| {
        let risk = match function {
            _ if usage.unparsed.contains(&function) => Risk::Unparsed,
            _ if app::is_control(function) => Risk::Control,
            _ if app::is_response(function) => Risk::Report,
            app::CONFIRM | app::READ | app::DELAY_MEASURE => Risk::Read,
            _ => Risk::Change,
        };
        Table { risk, functions: [function].into(), ..Table::default() }
    };
    let mut tables = Vec::new();
    for (&(function, group, variation), indexes) in &usage.objects {
        let indexes = indexes.clone().filter(|indexes| !indexes.is_every()).unwrap_or_default();
        let variations = variation.into_iter().collect();
        tables.push(Table { groups: [group].into(), variations, indexes, ..of(function) });
    }
    for (&(function, group, variation, index), (min, max)) in &usage.values {
        tables.push(Table {
            groups: [group].into(),
            variations: [variation].into(),
            indexes: Indexes::from_iter([(index, index)]),
            values: format!("{{ min = {min:?}, max = {max:?} }}"),
            ..of(function)
        });
    }
    tables.retain(|table| table.risk != Risk::Unparsed);
    // A rule with objects that names the function allows it bare too.
    let named = BTreeSet::from_iter(tables.iter().flat_map(|table| &table.functions).copied());
    let whole = BTreeSet::from_iter(usage.bare.difference(&named).chain(&usage.unparsed));
    tables.extend(whole.into_iter().map(|&function| of(function)));

    let tables = join(tables, |t| &mut t.indexes, |t| t.ranges().is_empty(), |a, b| a.add(&b));
    let sets: [fn(&mut Table) -> &mut BTreeSet<u8>; 3] =
        [|t| &mut t.variations, |t| &mut t.groups, |t| &mut t.functions];
    let union = |tables, field| join(tables, field, BTreeSet::is_empty, |a, b| a.extend(b));
    let mut tables = sets.into_iter().fold(tables, union);
    tables.sort();
    tables
}

/// Makes one of the tables that differ only in one field.
fn join<T: Default>(
    tables: Vec<Table>,
    field: fn(&mut Table) -> &mut T,
    is_unlimited: fn(&T) -> bool,
    add: fn(&mut T, T),
) -> Vec<Table> {
    let mut joined = BTreeMap::<(Table, bool), T>::new();
    for mut table in tables {
        let value = std::mem::take(field(&mut table));
        add(joined.entry((table, is_unlimited(&value))).or_default(), value);
    }
    let restore = |((mut table, _), value)| {
        *field(&mut table) = value;
        table
    };
    joined.into_iter().map(restore).collect()
}

impl Table {
    fn text(&self) -> String {
        let mut names = Vec::from_iter(self.groups.iter().map(|&group| library::name(group)));
        names.dedup();
        let names = if names.is_empty() { "the device".into() } else { names.join(", ") };
        let has_events = self.groups.iter().any(|&group| library::is_event(group));
        let comment = match self.risk {
            Risk::Read if self.groups.is_empty() => "REVIEW: allows any object".into(),
            Risk::Read => format!("Reads {names}"),
            Risk::Report if has_events => {
                format!("Reports {names}. REVIEW: events of points that were quiet are withheld")
            }
            Risk::Report => format!("Reports {names}"),
            Risk::Change => format!("REVIEW: changes {names}"),
            Risk::Control => format!("REVIEW: controls, by {names}"),
            Risk::Unparsed => "REVIEW: allows any object, since some could not be parsed".into(),
        };
        let numbers = |set: &BTreeSet<u8>| set.iter().map(u8::to_string).collect();
        let lists: [(&str, Vec<String>); 4] = [
            ("functions", self.functions.iter().map(|&code| function_key(code)).collect()),
            ("groups", numbers(&self.groups)),
            ("variations", numbers(&self.variations)),
            ("indexes", self.indexes.ranges().iter().map(index_key).collect()),
        ];
        let mut text = format!("\n# {comment}\n[[dnp3.allow]]\n");
        for (key, items) in lists.iter().filter(|(_, items)| !items.is_empty()) {
            text += &format!("{key} = [{}]\n", items.join(", "));
        }
        if !self.values.is_empty() {
            text += &format!("values = {}\n", self.values);
        }
        text
    }
}
