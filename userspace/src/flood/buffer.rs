//! What the conversations of one aggregator share.

use std::collections::HashMap;
use std::net::IpAddr;

use baywall_common::{Nanos, SECOND};

use super::Reason;
use super::conduct::Conduct;
use super::pacer::Conversations;
use super::quota::{Grant, Quota};
use super::status::SourceStatus;
use crate::policy::{Aggregator, Dnp3, EventType, Policy, Station, Transport};
use crate::record::{Detail, Record};

/// Frames a second that a throttled source keeps, for its polls and controls.
const THROTTLED_FRAMES: u64 = 100;
/// Fewer events in a window than this do not make a source the cause of an overflow, unless they
/// are more than its share.
const SUSPECT_LOAD: u64 = 10;

/// An aggregator's event buffer, as the limiter accounts for it.
#[derive(Default)]
pub struct Buffer {
    quota: Quota,
    /// A source keeps its slot for good, so what it has used still counts if a reload removes it.
    sources: Vec<Source>,
    slots: HashMap<(Station, Station, u16, Transport), usize>,
    quarantined_at: Option<Nanos>,
}

struct Source {
    name: String,
    ip: IpAddr,
    /// 0 once it has left the policy.
    weight: u32,
    /// Frames a second for its address, while it is throttled.
    frames: u32,
    conduct: Conduct,
    conversations: Conversations,
}

/// One source's dealings with the buffer, during one turn.
pub struct Account<'a> {
    quota: &'a mut Quota,
    conduct: &'a mut Conduct,
    slot: usize,
    name: &'a str,
    ip: IpAddr,
    now: Nanos,
    /// The paced events that came in this turn.
    new: u64,
}

impl Buffer {
    pub fn configure(&mut self, aggregator: &Aggregator, policy: &Policy) {
        let mut links_at = HashMap::<IpAddr, u64>::new();
        policy.dnp3.iter().for_each(|link| *links_at.entry(link.outstation.ip).or_default() += 1);
        // A throttle must leave room for a whole buffer of every type at one event a frame.
        let sizes = EventType::ALL.into_iter().filter_map(|kind| aggregator.size_of(kind));
        let lawful = sizes.map(u64::from).sum::<u64>() * SECOND / aggregator.drained_every;

        self.dismiss();
        for link in aggregator.sources(policy) {
            let slot = self.slot_of(link);
            let source = &mut self.sources[slot];
            source.name.clone_from(&link.name);
            source.weight = aggregator.weight_of(link);
            let frames = (THROTTLED_FRAMES * links_at[&source.ip]).max(lawful);
            source.frames = frames.min(policy.traffic.source_rate.into()) as u32;
        }
        let weights: Vec<u32> = self.sources.iter().map(|source| source.weight).collect();
        let shares = self.quota.configure(aggregator, &weights);
        for (source, share) in self.sources.iter_mut().zip(shares) {
            (source.conduct.window, source.conduct.share) = (self.quota.window, share);
        }
    }

    /// Has every source leave the policy.
    pub fn dismiss(&mut self) {
        self.sources.iter_mut().for_each(|source| source.weight = 0);
    }

    /// Whether this source is still in the policy.
    pub fn has(&self, slot: usize) -> bool {
        self.sources[slot].weight > 0
    }

    pub fn abandon(&mut self, now: Nanos, record: &mut Record) {
        for slot in 0..self.sources.len() {
            let lost = self.sources[slot].conversations.abandon();
            if lost > 0 {
                let (_, account) = self.open(slot, now, record);
                account.strand(lost, "are lost, since the appliance stops", record);
            }
        }
    }

    pub fn slot_of(&mut self, link: &Dnp3) -> usize {
        let key = (link.master, link.outstation, link.port, link.transport);
        *self.slots.entry(key).or_insert_with(|| {
            let (name, conduct, conversations) = Default::default();
            let ip = link.outstation.ip;
            self.sources.push(Source { name, ip, weight: 0, frames: 0, conduct, conversations });
            self.sources.len() - 1
        })
    }

    pub fn open(
        &mut self,
        slot: usize,
        now: Nanos,
        record: &mut Record,
    ) -> (&mut Conversations, Account<'_>) {
        let Source { name, ip, conduct, conversations, .. } = &mut self.sources[slot];
        let has_calmed = conduct.review(now);
        let account = Account { quota: &mut self.quota, conduct, slot, name, ip: *ip, now, new: 0 };
        if has_calmed {
            record.note("flood.calm", now, || account.detail("the source has calmed down"));
        }
        (conversations, account)
    }

    /// The aggregator has reported three overflows in a row.
    pub fn blame(&mut self, now: Nanos, record: &mut Record) {
        // The indication stays set until the buffer has been read.
        if self.quarantined_at.is_some_and(|at| now < at + 2 * self.quota.window) {
            return;
        }
        let total: u64 = self.present().map(|source| source.conduct.load(now)).sum();
        let suspects = self.sources.iter_mut().filter(|Source { weight, conduct, .. }| {
            let load = conduct.load(now);
            let stands_out =
                load > conduct.share.max(1).into() || (load >= SUSPECT_LOAD && load * 2 > total);
            *weight > 0 && stands_out && !conduct.is_quarantined(now)
        });
        let Some(source) =
            suspects.max_by_key(|it| it.conduct.load(now) * 1000 / u64::from(it.weight))
        else {
            let message = "the aggregator reported an overflow in three responses in a row; \
                           compare its settings with `buffer`, `per_poll` and `drained_every`";
            return record.alert(Reason::Overflow, now, || Detail::new(message));
        };
        source.conduct.quarantine(now);
        self.quarantined_at = Some(now);
        record.alert(Reason::Quarantined, now, || {
            let message = "quarantined: its aggregator reported an overflow in three responses in \
                           a row, and this source sends the most";
            Detail::new(message).rule(&source.name).source(source.ip)
        });
    }

    pub fn status(&self, aggregator: IpAddr, now: Nanos) -> Vec<SourceStatus> {
        let status = |Source { name, conduct, .. }: &Source| SourceStatus {
            name: name.clone(),
            aggregator,
            state: conduct.state(now),
            share: conduct.share,
            rate: (conduct.rate(now) * 100.0).round() / 100.0,
            held: conduct.held,
            events: conduct.events,
            delayed: conduct.delayed,
        };
        self.present().map(status).collect()
    }

    pub fn throttled(&self, now: Nanos) -> Vec<(IpAddr, u32)> {
        let throttled = self.present().filter(|source| source.conduct.is_throttled(now));
        throttled.map(|source| (source.ip, source.frames)).collect()
    }

    fn present(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().filter(|source| source.weight > 0)
    }
}

impl Account<'_> {
    /// Counts events that the source has not offered before.
    pub fn count(&mut self, events: impl Iterator<Item = Option<EventType>>, record: &mut Record) {
        let new = events.filter(|&kind| self.quota.is_paced(kind)).count() as u64;
        self.new += new;
        self.conduct.events += new;
        self.measure(new, record);
    }

    /// Has events count against the source, whether or not they were taken.
    pub fn measure(&mut self, events: u64, record: &mut Record) {
        if events > 0 && self.conduct.measure(events, self.now) {
            record.alert(Reason::Throttled, self.now, || {
                self.detail("throttled: it keeps sending more events than its share")
            });
        }
    }

    pub fn grant(&mut self, events: &[Option<EventType>], record: &mut Record) -> Grant {
        let grant = if self.conduct.is_quarantined(self.now) {
            let free = events.iter().take_while(|&&kind| !self.quota.is_paced(kind)).count();
            let retry_at = (free < events.len()).then(|| self.quota.recheck_at(self.now));
            Grant { events: free, retry_at }
        } else {
            self.quota.grant(self.slot, events, self.now)
        };
        if grant.retry_at.is_some() && self.conduct.refuse(self.now) {
            record.alert(Reason::Held, self.now, || {
                let share = self.conduct.share;
                self.detail(format!("events are held: it is over its share of {share}"))
                    .fix("raise the link's share with the aggregator's `weights`")
            });
        }
        grant
    }

    /// Says what becomes of so many held events that the source does not keep.
    pub fn strand(&self, events: usize, fate: &str, record: &mut Record) {
        if events > 0 {
            record.alert(Reason::Stranded, self.now, || {
                self.detail(format!("{events} held events have no other copy, and {fate}"))
            });
        }
    }

    /// Ends the turn, with so many events waiting here and so many more at the source.
    pub fn close(self, held: usize, pushed_back: usize) {
        self.conduct.delayed += self.new.min((held + pushed_back) as u64);
        self.conduct.hold(held as u64, self.now);
    }

    pub fn detail(&self, message: impl Into<String>) -> Detail {
        Detail::new(message).rule(self.name).source(self.ip)
    }
}
