//! `--inside`: the IEDs behind the inside port, and the streams that they subscribe to.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use anyhow::{Result, bail};
use baywall_common::Port;

use super::output::Output;
use super::substation::{self, BlockId, File, blocks_of};
use crate::policy::StreamKind;
use crate::scl::{Input, Signal};

pub(super) struct Bay<'a> {
    ieds: BTreeSet<&'a str>,
    subscribed: HashSet<BlockId<'a>>,
    pub ips: HashSet<IpAddr>,
}

/// A block that an input may mean.
type Source<'a> = (BlockId<'a>, StreamKind);

/// The ways to find the blocks of one IED.
#[derive(Default)]
struct Catalogue<'a> {
    blocks: BTreeSet<Source<'a>>,
    /// Data sets, by each signal that they send whole, and by each that they send some of.
    whole: HashMap<&'a str, BTreeSet<DataSet<'a>>>,
    some: HashMap<&'a str, BTreeSet<DataSet<'a>>>,
    senders: HashMap<DataSet<'a>, BTreeSet<Source<'a>>>,
}

/// Its logical device and name.
type DataSet<'a> = (&'a str, &'a str);

impl<'a> Bay<'a> {
    pub fn new(files: &'a [File], names: &'a [String], out: &mut Output) -> Result<Bay<'a>> {
        let ieds: BTreeSet<&str> = names.iter().map(String::as_str).collect();
        check_names(files, &ieds)?;
        let documents = || files.iter().map(|(_, document)| document);
        let own = documents().flat_map(|document| &document.ieds);
        let own = own.filter(|ied| ieds.contains(ied.name.as_str()));
        // "@" is the IED itself.
        let inputs: Vec<_> = own
            .flat_map(|ied| ied.inputs.iter().map(move |input| (&ied.name, input)))
            .filter(|(_, input)| input.ied != "@" && !ieds.contains(input.ied.as_str()))
            .collect();
        let publishers: HashSet<&str> = inputs.iter().map(|(_, input)| &*input.ied).collect();
        let mut subscribed = HashSet::new();
        let mut catalogues = HashMap::<&str, Catalogue>::new();
        for document in documents() {
            let mut indexed = HashSet::new();
            for (id, device, block) in blocks_of(document) {
                if block.subscribers.iter().any(|name| ieds.contains(name.as_str())) {
                    subscribed.insert(id);
                }
                let catalogue = catalogues.entry(id.0).or_default();
                catalogue.blocks.insert((id, block.kind));
                let Some(name) = block.data_set.as_deref() else { continue };
                catalogue.senders.entry((id.1, name)).or_default().insert((id, block.kind));
                if let Some(signals) = device.data_sets.get(name)
                    && publishers.contains(id.0)
                    && indexed.insert((id.0, id.1, name))
                {
                    catalogue.index((id.1, name), signals);
                }
            }
        }
        let mut ips = HashSet::new();
        for point in documents().flat_map(|document| &document.access_points) {
            if ieds.contains(point.ied.as_str()) {
                ips.extend(point.ips.iter().filter_map(|text| substation::ip(text)));
            }
            let catalogue = catalogues.entry(&point.ied).or_default();
            for address in &point.addresses {
                let id = (&*point.ied, &*address.device, &*address.block);
                catalogue.blocks.insert((id, address.kind));
            }
        }
        let nothing = Catalogue::default();
        for (subscriber, input) in inputs {
            let catalogue = catalogues.get(input.ied.as_str()).unwrap_or(&nothing);
            subscribed.extend(catalogue.resolve(subscriber, input, out));
        }
        if subscribed.iter().all(|id| ieds.contains(id.0)) {
            out.warn(
                "the SCL files show no subscription of the --inside IEDs, so no stream is let in",
            );
        }
        Ok(Bay { ieds, subscribed, ips })
    }

    /// Where a block's publisher sits, if the bay has to do with it.
    pub fn side_of_block(&self, id: BlockId<'_>) -> Option<Port> {
        match self.ieds.contains(id.0) {
            true => Some(Port::Inside),
            false => self.subscribed.contains(&id).then_some(Port::Outside),
        }
    }
}

impl<'a> Catalogue<'a> {
    fn index(&mut self, data_set: DataSet<'a>, signals: &'a [Signal]) {
        for signal in signals {
            self.whole.entry(&signal.0).or_default().insert(data_set);
            for whole in signal.wholes() {
                self.some.entry(whole).or_default().insert(data_set);
            }
        }
    }

    /// The block that the input names; else those that send its signal; else the only one of its
    /// kind.
    fn resolve(&self, subscriber: &str, input: &'a Input, out: &mut Output) -> Vec<BlockId<'a>> {
        let Input { ied, kind, block, signal } = input;
        let named = block.as_ref().map(|(device, name)| (&**ied, &**device, &**name));
        let exists = |id| {
            [StreamKind::Goose, StreamKind::Sv].iter().any(|&k| self.blocks.contains(&(id, k)))
        };
        if let Some(id) = named.filter(|id| exists(*id)) {
            return vec![id];
        }
        let fits = |(id, of): &Source<'a>| kind.is_none_or(|kind| kind == *of).then_some(*id);
        let holders = signal.wholes().filter_map(|whole| self.whole.get(whole));
        let data_sets = holders.chain(self.some.get(signal.0.as_str())).flatten();
        let senders = data_sets.filter_map(|data_set| self.senders.get(data_set)).flatten();
        let mut found: BTreeSet<_> = senders.filter_map(fits).collect();
        if named.is_none() && !found.is_empty() {
            return found.into_iter().collect();
        }
        if found.is_empty() && kind.is_some() {
            found = self.blocks.iter().filter_map(fits).take(2).collect();
            if found.len() > 1 {
                found.clear();
            }
        }
        let wanted = named.map_or(format!("{ied}/{}", signal.0), substation::name);
        let names: Vec<_> = found.iter().take(4).copied().map(substation::name).collect();
        let outcome = match names.is_empty() {
            true => "no rule allows it".to_owned(),
            false => format!("it is taken to mean {}", names.join(" and ")),
        };
        out.warn(format!(
            "{subscriber} subscribes to {wanted}, which nothing publishes; {outcome}"
        ));
        found.into_iter().collect()
    }
}

/// A misspelt name would leave a relay's trips out of the policy, so it is an error.
fn check_names(files: &[File], names: &BTreeSet<&str>) -> Result<()> {
    if files.is_empty() {
        bail!("--inside needs an SCL file, which says what each IED publishes and subscribes to");
    }
    let mut known = BTreeSet::new();
    for (_, document) in files {
        known.extend(document.ieds.iter().map(|ied| ied.name.as_str()));
        known.extend(document.access_points.iter().map(|point| point.ied.as_str()));
    }
    let Some(name) = names.difference(&known).next() else { return Ok(()) };
    let mut nearest: Vec<_> = known.iter().collect();
    nearest
        .sort_by_cached_key(|ied| strsim::levenshtein(&ied.to_lowercase(), &name.to_lowercase()));
    let nearest: Vec<_> = nearest.iter().take(5).map(|ied| format!("{ied:?}")).collect();
    match nearest.is_empty() {
        true => bail!("--inside: the SCL files have no IEDs"),
        false => {
            bail!("--inside: no IED is named {name:?}; the nearest are {}", nearest.join(", "))
        }
    }
}
